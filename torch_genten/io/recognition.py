"""Tells a file's format by its content, whether or not we can read that format."""

import io
import os
import re
import zipfile

SAFETENSORS = "a safetensors file"
SPLATT = "SPLATT's binary tensor"
GENTEN = "GenTen's binary tensor"
NPY = "a NumPy .npy file"
NPZ = "an .npz archive"
MATLAB = "a MATLAB file"
NETCDF = "a NetCDF or HDF5 file"
PARQUET = "a Parquet table"
ARROW = "an Arrow table"
WORKBOOK = "an Excel workbook"
JSON_RECORDS = "a JSON array of records"
TABLES = (PARQUET, ARROW, WORKBOOK, JSON_RECORDS)
TENSORS = (SAFETENSORS, SPLATT, GENTEN, NPY, NPZ, MATLAB, NETCDF)

# How many of a file's first bytes are needed to recognize its format.
START_BYTES = 512
ZIP_MAGIC = b"PK\x03\x04"
_PICKLE = "a pickle, which could run any code"
_SIGNATURES = {
    SAFETENSORS: rb".{4}\0{4}\{",
    SPLATT: rb"\0{4}([\x04\x08]\0{7}){2}",
    GENTEN: rb"(sp|dn)tn.\0{3}",
    NPY: rb"\x93NUMPY",
    MATLAB: rb"MATLAB \d\.\d MAT-file|.{124}(\0\x01IM|\x01\0MI)",
    PARQUET: rb"PAR1",
    ARROW: rb"ARROW1\0|FEA1\0|\xff{4}",
    _PICKLE: rb"\x80[\x02-\x05]",
    "SPLATT's CSF file": rb"\x01\0{3}([\x04\x08]\0{7}){2}",
    NETCDF: rb"\x89HDF|CDF[\x01\x02\x05]",
    "an .xls workbook, or an encrypted one": rb"\xd0\xcf\x11\xe0",
    "an SQLite database": rb"SQLite format 3\0",
    "an R data file": rb"RD[XA][23]\n|X\n\0{3}",
    "a Stata or SPSS file": rb"<stata_dta>|\$FL[23]@",
    "an Avro file": rb"Obj\x01",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a 7-Zip or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "Zstandard or LZ4 data": rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
    "a PDF document": rb"%PDF-\d",
    "an XML or HTML document": rb"(?i)\s*<(\?xml|!doctype |html[ >])",
    JSON_RECORDS: rb'\s*\[\s*\{\s*"',
    "a JSON document": rb'\s*(\[\s*[\[{]|\{\s*\n\s*")',
    "an ARFF file": rb"(?i)(%[^\n]*\n|\s)*@relation\s",
    "a Git LFS pointer, and not the data": rb"version https://git-lfs",
    "UTF-32 text": rb"\xff\xfe\0\0|\0\0\xfe\xff",
}
_PATTERNS = {name: re.compile(pattern, re.DOTALL) for name, pattern in _SIGNATURES.items()}
# Each of these is a zip archive, known by the name of a member.
_MEMBERS = {
    WORKBOOK: r"xl/workbook\.xml",
    NPZ: r"[^/]*\.npy",
    f"a file of torch.save's, which is {_PICKLE}": r".*/data\.pkl",
    "an .xlsb workbook": r"xl/workbook\.bin",
    "an OpenDocument file": r"content\.xml",
    "a Word document": r"word/document\.xml",
}


def by_signature(start: bytes) -> str | None:
    """Names the format of a file that begins with these bytes. None may mean text."""
    return next((name for name, pattern in _PATTERNS.items() if pattern.match(start)), None)


def is_safetensors(path: str) -> bool:
    """Says whether this is a safetensors file. A pipe is left unread, and counts as not."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return identify(file) == SAFETENSORS


def identify(file: io.BufferedReader) -> str | None:
    """Names an open file's format, without moving in it. None may mean text, compressed or not."""
    start = file.peek(START_BYTES)[:START_BYTES]
    if not (start.startswith(ZIP_MAGIC) and file.seekable()):
        return by_signature(start)
    try:
        members = zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        members = []  # the reader of text reports the damage
    file.seek(0)
    for name, pattern in _MEMBERS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return name
    return None


def refusal(path: str, name: str) -> ValueError:
    return ValueError(f"{path} is {name}; torch-genten does not read that format")
