"""Builds the C++ extension and places the start-up hook. All else is in pyproject.toml."""

import importlib.util
import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

sys.path.insert(0, str(Path(__file__).with_name("csrc")))
from toolchain import BuildFailed, Toolchain

STRICT = os.environ.get("GENTEN_WERROR") == "1"
# Free-threaded Python lacks the limited API, on which the extension is built.
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1")


def torch_folder() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        raise BuildFailed("torch is not installed")
    return Path(spec.origin).parent


class BuildKernels(build_ext):
    """Without a compiler that can build them, the package still installs, on its plain kernels."""

    def run(self) -> None:
        # The base class would look for a compiler of its own, and on Windows fail without MSVC.
        inplace, self.inplace = self.inplace, False
        for extension in self.extensions:
            self.build_extension(extension)
        self.inplace = inplace
        if inplace:
            self.copy_extensions_to_source()

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        target.unlink(missing_ok=True)
        try:
            torch, flags = torch_folder(), ["-Werror"] * STRICT
            flags += SANITIZERS if os.environ.get("GENTEN_SANITIZE") == "1" else ()
            includes = torch / "include", Path(sysconfig.get_path("include"))
            libraries = torch / "lib", Path(sys.base_prefix, "libs")
            toolchain = Toolchain.find().plus(*flags)
            found = [path for path in libraries if path.is_dir()]
            toolchain.build_extension(target, Path(self.build_temp), includes, found)
        except BuildFailed as error:
            if STRICT:
                raise SystemExit(str(error)) from None
            self.warn(
                f"{error}\ntorch-genten is installed without its C++ kernels, and will be slower. "
                "They need GCC 11 or later, or clang; on Windows, clang 19 or later."
            )


class BuildWithHook(build_py):
    """Puts the .pth file at the top of the wheel, where setuptools has no option for one."""

    def run(self) -> None:
        super().run()
        install = self.get_finalized_command("install")
        top = install.install_lib if self.editable_mode else self.build_lib
        self.copy_file("_torch_genten_startup/torch_genten.pth", str(Path(top, "torch_genten.pth")))


KERNELS = Extension("torch_genten._C", [], optional=True, py_limited_api=True)

setup(
    ext_modules=[] if FREE_THREADED else [KERNELS],
    cmdclass={"build_ext": BuildKernels, "build_py": BuildWithHook},
    options={} if FREE_THREADED else {"bdist_wheel": {"py_limited_api": "cp311"}},
)
