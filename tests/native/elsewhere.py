"""Builds the kernels for other compilers, CPUs and systems, and runs their check where it can.

`make portability` runs this. Its arguments name targets; without any, it takes them all. It needs
Debian's clang, libc++-dev, g++-aarch64-linux-gnu, qemu-user, g++-mingw-w64-x86-64-posix and wine,
and PyPI's ziglang.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "csrc"))
from toolchain import SOURCES, Toolchain  # noqa: E402

ZIG = f"{sys.executable} -m ziglang c++ -target"
CHECK = [
    *SOURCES.glob("isa/*.cpp"),
    SOURCES / "loops.cpp",
    Path(__file__).with_name("check_kernels.cpp"),
]


class Target(NamedTuple):
    """`runner` starts its programs here, or is None if nothing can."""

    compiler: str
    system: str
    runner: list[str] | None


TARGETS = {
    "arm64": Target("aarch64-linux-gnu-g++ -static", "linux", ["qemu-aarch64"]),
    "libc++": Target("clang++ -stdlib=libc++", "linux", []),
    # GCC for Windows does not align the stack for AVX.
    "windows-gcc": Target(
        "x86_64-w64-mingw32-g++-posix -static -Wa,-muse-unaligned-vector-move", "win32", ["wine"]
    ),
    "windows-clang": Target(f"{ZIG} x86_64-windows-gnu", "win32", ["wine"]),
    "macos": Target(f"{ZIG} aarch64-macos.14.0", "darwin", None),
}


def check(name, target):
    os.environ["CXX"], folder = target.compiler, ROOT / "build" / name
    toolchain = Toolchain.find(target.system)
    objects = toolchain.compile(CHECK, folder, [f"-I{SOURCES}", "-Werror"])
    toolchain.link(objects, folder / "check.exe", [])
    # Torch's headers are the same on every system, and Python's are not.
    headers = ["-isystem", str(Path(torch.__file__).with_name("include"))]
    flags = ["-DTORCH_TARGET_VERSION=0x020a000000000000", "-Werror", *headers]
    toolchain.compile([SOURCES / "bindings.cpp"], folder, flags)
    if target.runner is None:
        return "compiled"
    subprocess.run([*target.runner, folder / "check.exe"], check=True)
    return "passed"


if __name__ == "__main__":
    for name in sys.argv[1:] or TARGETS:
        print(f"{name}: {check(name, TARGETS[name])}", flush=True)
