"""Reads PTX, and hands it to the interpreter in `machine/`."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

BUILD = Path(__file__).parents[3] / "build" / "simulated-gpu"
_SOURCES = Path(__file__).with_name("machine")
_FLAGS = "-std=c++17 -O2 -march=native -fwrapv -ffp-contract=off -fno-strict-aliasing"
_SPECIAL = ("%tid.x", "%laneid", "%ctaid.x")
# What a register holds before it is written: NaN as a number, and wild as an address.
_UNWRITTEN = 0xFFF8DEAD_FFC0DEAD
LOAD, STORE, ATOMIC = range(3)


class KernelFault(RuntimeError):
    """A kernel did what would crash a GPU, or give it a wrong result now and then."""


class Span(ctypes.Structure):
    """The bytes of one tensor, and the traffic to them; see machine/memory.h."""

    _fields_ = (
        ("begin", ctypes.c_uint64),
        ("end", ctypes.c_uint64),
        ("sectors", ctypes.c_int64 * 3),
        ("bytes", ctypes.c_int64 * 3),
        ("atomics", ctypes.c_int64),
    )


@functools.cache
def _machine():
    """Compiles the interpreter, once for each version of its source."""
    source = b"".join(path.read_bytes() for path in sorted(_SOURCES.iterdir()))
    library = BUILD / f"machine-{hashlib.sha256(source).hexdigest()[:16]}.so"
    if not library.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        flags = f"{_FLAGS} -Wall -Wextra -Werror -shared -fPIC".split()
        compiler = os.environ.get("CXX", "c++")
        subprocess.run([compiler, *flags, _SOURCES / "machine.cpp", "-o", partial], check=True)
        partial.replace(library)
    machine = ctypes.CDLL(library)
    machine.new_kernel.restype = ctypes.c_void_p
    machine.append.restype, machine.launch.restype = ctypes.c_bool, ctypes.c_char_p
    return machine


def _array(kind, items):
    return (kind * len(items))(*items), len(items)


def _statements(ptx):
    """Returns the instructions of the one kernel, and the position of each label among them."""
    body = ptx[ptx.index("{", ptx.index(".reqntid")) : ptx.index("$L__func_end")]
    body = re.sub(r"//.*|^\s*\.(loc|reg|pragma)\b.*", "", body, flags=re.MULTILINE)
    instructions, labels = [], {}
    for statement in re.sub(r"(\$L\w+):", r"\1:;", body).split(";"):
        statement = statement.lstrip("{} \t\n").rstrip()
        if statement.endswith(":"):
            labels[statement[:-1]] = len(instructions)
        elif statement:
            instructions.append(statement)
    return instructions, labels


def _initial_value(operand):
    if re.fullmatch(r"0[fd][0-9A-F]+", operand):
        return int(operand[2:], 16)
    if re.match(r"-?\d", operand):
        return int(operand.rstrip("U"), 0) % 2**64
    if re.match(r"%\w+\.[xyz]", operand) and operand not in _SPECIAL:
        raise NotImplementedError(f"the simulator does not know {operand}")
    return 0 if operand == "global_smem" else _UNWRITTEN


class Kernel:
    """A kernel that is ready to run."""

    def __init__(self, ptx, shared_bytes):
        self._shared_bytes = shared_bytes
        self._threads = int(re.search(r"\.reqntid (\d+)", ptx)[1])
        self._parameters = re.findall(r"^\s*\.param .* (\w+),?$", ptx, re.MULTILINE)
        self._numbers = {name: k for k, name in enumerate((*_SPECIAL, *self._parameters))}
        self._handle = ctypes.c_void_p(_machine().new_kernel())
        instructions, labels = _statements(ptx)
        for instruction in instructions:
            self._append(instruction, labels)
        self._initial, _ = _array(ctypes.c_uint64, list(map(_initial_value, self._numbers)))

    def _number(self, operand):
        return self._numbers.setdefault(operand, len(self._numbers))

    def _append(self, instruction, labels):
        pattern = r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)"
        negated, guard, mnemonic, rest = re.fullmatch(pattern, instruction, re.DOTALL).groups()
        offset = re.search(r"\+\s*(-?\d+)\s*]", rest)
        offset = int(offset[1]) if offset else labels.get(rest, 0)
        operands = re.findall(r"[^\s,{}\[\]]+", re.sub(r"\+[^]]*", "", rest))
        if mnemonic.startswith("ld.param"):
            mnemonic = "mov.b64"
        elif mnemonic.startswith("mov") and len(operands) > 2:
            mnemonic = mnemonic.replace("mov", "unpack" if rest.startswith("{") else "pack")
        known = not re.search("[!|]", rest) and _machine().append(
            self._handle,
            mnemonic.encode(),
            *_array(ctypes.c_int, list(map(self._number, operands))),
            ctypes.c_int64(offset),
            self._number(guard) if guard else -1,
            bool(negated),
        )
        if not known:
            raise NotImplementedError(f"the simulator does not know `{instruction}`")

    def run(self, programs, parameters, extents):
        """Runs these programs in turn, and returns a `Span` for each (begin, end) of `extents`.

        `parameters` has the bits of each. No access may leave the extents.
        """
        assert len(parameters) == len(self._parameters)
        self._initial[len(_SPECIAL) : len(_SPECIAL) + len(parameters)] = parameters
        spans, count = _array(Span, [Span(*extent) for extent in extents])
        fault = _machine().launch(
            self._handle, *_array(ctypes.c_int, programs), self._threads, self._shared_bytes,
            self._initial, len(self._initial), spans, count,
        )  # fmt: skip
        if fault:
            raise KernelFault(fault.decode())
        return list(spans)
