"""Builds the C++ extension and places the start-up hook. All else is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from torch.utils.cpp_extension import BuildExtension, CppExtension, include_paths

STABLE_ABI_2_10 = "0x020a000000000000"

flags = [
    # -O3 clones each of hundreds of small loops, which doubles the build and gains nothing.
    "-O2",
    "-ftree-vectorize",
    "-g0",
    "-fopenmp",
    "-ffp-contract=fast",
    # Or else no loop with a square root is vectorised.
    "-fno-math-errno",
    "-fvisibility=hidden",
    # Python's own flags ask for wrapping arithmetic, which blocks loop optimisations.
    "-fno-wrapv",
    f"-DTORCH_TARGET_VERSION={STABLE_ABI_2_10}",
    "-Wall",
    "-Wextra",
    *(f"-isystem{path}" for path in include_paths()),
]
if os.environ.get("GENTEN_WERROR") == "1":
    flags.append("-Werror")
linking = ["-fopenmp"]
if os.environ.get("GENTEN_SANITIZE") == "1":
    linking += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += [*linking, "-O1", "-g1"]


def sources(pattern: str) -> list[str]:
    return sorted(str(path) for path in Path("csrc").rglob(pattern))


class BuildWithHook(build_py):
    """Puts the .pth file at the top of the wheel, where setuptools has no option for one."""

    def run(self) -> None:
        super().run()
        install = self.get_finalized_command("install")
        top = install.install_lib if self.editable_mode else self.build_lib
        self.copy_file("_torch_genten_startup/torch_genten.pth", str(Path(top, "torch_genten.pth")))


setup(
    ext_modules=[
        CppExtension(
            "torch_genten._C",
            sources("*.cpp"),
            depends=sources("*.h"),
            extra_compile_args={"cxx": flags},
            extra_link_args=linking,
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": BuildExtension, "build_py": BuildWithHook},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
