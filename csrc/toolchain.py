"""Finds a compiler that can build the extension, and runs it. `setup.py` calls this.

The extension calls torch and Python through C alone, so any C++ library will do. The source uses
GCC's extensions, so Windows needs clang, whose `clang++` makes the same code as `clang-cl`.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Self

SOURCES = Path(__file__).parent
# Compiling one of our files can take a gigabyte.
_MAX_JOBS = 4
_FLAGS = (
    "-std=c++20",
    # -O3 clones each of hundreds of small loops, which doubles the build and gains nothing.
    "-O2",
    "-ftree-vectorize",
    "-ffp-contract=fast",
    # Without this, no loop that has a square root is vectorised.
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-Wall",
    "-Wextra",
)
_SYSTEM_FLAGS = {
    # Printing a double needs a libc++ from macOS 13.3 or later.
    "darwin": ("-fPIC", "-mmacosx-version-min=14.0"),
    "win32": ("-DNOMINMAX", "-D_CRT_SECURE_NO_WARNINGS"),
}
_PROBE = """
#include <charconv>
#include <string>
#ifdef _OPENMP
#include <omp.h>
int threads() {
  return omp_get_max_threads();
}
#endif
typedef float Vector __attribute__((vector_size(16)));
int main(int count, char** words) {
  std::string text(words[0]);
  return *std::to_chars(text.data(), text.data() + text.size(), Vector{1}[0] * count).ptr;
}
"""


class BuildFailed(Exception):
    """The extension could not be built. The message says why."""


def _words(variable: str) -> list[str]:
    """Splits a variable's value as a shell would, unless it is the name of one file."""
    value = os.environ.get(variable, "")
    if os.path.isfile(value):
        return [value]
    return [word.strip('"') for word in shlex.split(value, posix=os.name == "posix")]


def _candidates(system: str) -> Iterator[list[str]]:
    if chosen := _words("CXX"):
        yield chosen
        return
    # LLVM's installer for Windows does not put it on the path.
    installed = os.path.join(os.environ.get("PROGRAMFILES", ""), "LLVM", "bin", "clang++.exe")
    names = ("clang++", installed) if system == "win32" else ("c++", "g++", "clang++")
    yield from ([path] for path in map(shutil.which, names) if path)


def _run(command: Sequence[str | Path]) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildFailed(f"{command[0]} cannot be run: {error}") from None
    if done.returncode:
        raise BuildFailed(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")


@dataclass(frozen=True)
class Toolchain:
    """A compiler, with the flags that both compiling and linking take."""

    command: tuple[str, ...]
    system: str

    @classmethod
    def find(cls, system: str = sys.platform) -> Self:
        """Tries CXX, or else the usual compilers. `system` is the target, as in `sys.platform`."""
        failure = BuildFailed("no C++ compiler was found")
        for compiler in _candidates(system):
            flags = *_FLAGS, *_SYSTEM_FLAGS.get(system, ("-fPIC",)), *_words("CXXFLAGS")
            plain = cls((*compiler, *flags), system)
            try:
                plain._probe()
            except BuildFailed as error:
                failure = error
                continue
            return plain._with_threads()
        raise failure

    def _probe(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "probe.cpp").write_text(_PROBE, encoding="ascii")
            _run([*self.command, Path(folder, "probe.cpp"), "-o", Path(folder, "probe.exe")])

    def plus(self, *flags: str) -> Self:
        return type(self)((*self.command, *flags), self.system)

    def _with_threads(self) -> Self:
        # OpenMP's runtime is used only on Linux; pool.h says why. Elsewhere, -fopenmp-simd still
        # enables the `omp simd` hints, which need no runtime.
        wanted = self.system == "linux" and os.environ.get("GENTEN_OPENMP") != "0"
        for flag in ["-fopenmp"] * wanted + ["-fopenmp-simd"]:
            try:
                self.plus(flag)._probe()
            except BuildFailed:
                continue
            return self.plus(flag)
        return self.plus("-Wno-unknown-pragmas")

    def compile(self, sources: Sequence[Path], folder: Path, flags: Sequence[str]) -> list[Path]:
        """Compiles several sources at once, and returns their objects."""
        folder.mkdir(parents=True, exist_ok=True)
        objects = [folder / f"{source.stem}.o" for source in sources]
        commands = (
            [*self.command, *flags, "-c", source, "-o", target]
            for source, target in zip(sources, objects, strict=True)
        )
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_JOBS)) as pool:
            list(pool.map(_run, commands))
        return objects

    def link(self, objects: Sequence[Path], target: Path, flags: Sequence[str]) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        _run([*self.command, *objects, *flags, *_words("LDFLAGS"), "-o", target])

    def build_extension(
        self, target: Path, folder: Path, includes: Sequence[Path], libraries: Sequence[Path]
    ) -> None:
        """Builds the module against torch's stable ABI of 2.10, and Python's of 3.11."""
        flags = ["-DTORCH_TARGET_VERSION=0x020a000000000000", "-DPy_LIMITED_API=0x030b0000"]
        flags += [word for path in includes for word in ("-isystem", str(path))]
        # With relative paths, the objects are the same wherever the project lies.
        sources = [Path(os.path.relpath(path)) for path in sorted(SOURCES.rglob("*.cpp"))]
        objects = self.compile(sources, folder, flags)
        # Importing torch has loaded its library by the time that ours is, so no path is recorded.
        linking = ["-shared", *(f"-L{path}" for path in libraries), "-ltorch_cpu"]
        linking += {"darwin": ["-undefined", "dynamic_lookup"], "win32": ["-lpython3"]}.get(
            self.system, []
        )
        self.link(objects, target, linking)
