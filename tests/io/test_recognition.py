"""Files are told apart by content, and one that we cannot read is refused by its format's name."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import zipfile

import pytest
import torch
from reference import entries

import torch_genten as genten

TEXT = b"i,j,v\n1,2,5\n2,1,7\n"


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo("x.tns")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def by_torch(item):
    torch.save(item, buffer := io.BytesIO())
    return buffer.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table t (a)")
    return connection.serialize()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped(**{"x.csv": data, "__MACOSX/._x.csv": b""}),
}
FOREIGN = {
    "a pickle": lambda: pickle.dumps([1, 2]),
    "torch.save": lambda: by_torch(torch.ones(2, 2)),
    "a tar archive": lambda: gzip.compress(tarred(TEXT)),
    "SQLite": database,
    "a JSON document": lambda: b"[[1, 2], [3, 4]]",
    "HTML": lambda: b"<!DOCTYPE html>\n1 2 3\n",
    "an .xls workbook": lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "OpenDocument": lambda: zipped(**{"content.xml": b"", "mimetype": b""}),
    "ARFF": lambda: b"% about\n@RELATION r\n@DATA\n1,2,3\n",
    "UTF-32": lambda: TEXT.decode().encode("utf-32"),
    "holds 2 files": lambda: zipped(a=TEXT, b=TEXT),
    "not text, nor a binary format": lambda: torch.arange(7.0, 99).numpy().tobytes(),
}


@pytest.mark.parametrize("method", PACKERS)
def test_packed_text(tmp_path, method):
    (path := tmp_path / "x").write_bytes(packed := PACKERS[method](TEXT))
    for x in (genten.load(path), genten.from_table(path, ["i", "j"], value="v")[0]):
        assert entries(x) == ((2, 2), [[0, 1], [1, 0]], [5, 7])
    path.write_bytes(packed[:-12])
    with pytest.raises(ValueError, match=f"the {method} stream is cut off or damaged"):
        genten.load(path)


@pytest.mark.parametrize("name", FOREIGN)
def test_other_formats_are_refused_by_name(tmp_path, name):
    (path := tmp_path / "x.tns").write_bytes(FOREIGN[name]())
    with pytest.raises(ValueError, match=name):
        genten.load(path)
    with pytest.raises(ValueError, match=name):
        genten.from_table(path, ["i", "j"])
