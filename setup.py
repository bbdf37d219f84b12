"""Map the top-level folders into the one import package, and build the C++ kernels.

A top-level `tools` or `trainer` would collide with openpilot's, so the wheel holds only `selfdrive_e2e`.
To rebuild one kernel in place: `SELFDRIVE_E2E_EXTENSIONS=warp python setup.py build_ext --inplace`.
"""

import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

FOLDERS = {
    "selfdrive_e2e": "selfdrive_e2e",
    "selfdrive_e2e.benchmarks": "benchmarks",
    "selfdrive_e2e.csrc": "csrc",
    "selfdrive_e2e.export": "export",
    "selfdrive_e2e.firmware_shims": "firmware_shims",
    "selfdrive_e2e.drives": "tools/drives",
    "selfdrive_e2e.eval": "tools/eval",
    "selfdrive_e2e.jobs": "tools/jobs",
    "selfdrive_e2e.recipes": "tools/recipes",
    "selfdrive_e2e.recordings": "tools/recordings",
    "selfdrive_e2e.replay": "tools/replay",
    "selfdrive_e2e.roadgen": "tools/roadgen",
    "selfdrive_e2e.trainer": "trainer",
}

# No -march=native: one build runs on any CPU of its architecture, and kernels choose their SIMD path at run time.
# Multiplies and adds are never fused, so ARM draws the same pixels as x86. tests/csrc/toolchain.py reads this list.
COMPILE_FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-Wno-psabi"]


def packages() -> list[str]:
    nested = [f"{name}.{child}" for name, folder in FOLDERS.items() for child in find_packages(folder)]
    return [*FOLDERS, *nested]


def extension(binding: Path) -> Extension:
    """`csrc/<name>.pyx` is compiled together with the C++ in `csrc/<name>/`."""
    folder = binding.with_suffix("")
    return Extension(
        f"selfdrive_e2e.csrc.{binding.stem}",
        sources=[str(binding), *sorted(map(str, folder.glob("*.cpp")))],
        depends=sorted(map(str, Path("csrc").glob("*/*.h"))),  # kernels share some
        include_dirs=["csrc", str(folder)],
        extra_compile_args=COMPILE_FLAGS,
        language="c++",
    )


def extensions() -> list[Extension]:
    bindings = sorted(Path("csrc").glob("*.pyx"))
    if (chosen := os.environ.get("SELFDRIVE_E2E_EXTENSIONS")) is not None:
        bindings = [Path("csrc", f"{name}.pyx") for name in chosen.split(",") if name]
    return cythonize([extension(binding) for binding in bindings], build_dir="build/cython", language_level=3)


def stamp_commit(root: Path) -> None:
    """Checkpoints record the commit that wrote them, and an installed package has no repository to ask."""
    module = runpy.run_path("trainer/storage/commit.py")
    stamp = root / module["STAMP"]
    stamp.unlink(missing_ok=True)  # an earlier build's, or a hard link to the source's
    if commit := module["source_commit"](Path.cwd()):
        stamp.write_text(f"{commit}\n", "ascii")


class LightBindings(build_ext):
    """Cython's output only checks arguments, and at -O3 takes as long to compile as the kernels."""

    def build_extensions(self) -> None:
        compile_all = self.compiler.compile

        def compile_each(sources: list[str], *, extra_postargs: list[str], **options: object) -> list[str]:
            flags = {one: [*extra_postargs, *["-O1"] * one.startswith("build")] for one in sources}
            return [compile_all([one], extra_postargs=flags[one], **options)[0] for one in sources]

        self.compiler.compile = compile_each
        super().build_extensions()


class StampedBuild(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            stamp_commit(Path(self.build_lib, "selfdrive_e2e"))


class StampedSource(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        stamp_commit(Path(base_dir))


setup(
    cmdclass={"build_ext": LightBindings, "build_py": StampedBuild, "sdist": StampedSource},
    packages=packages(),
    package_dir=FOLDERS,
    package_data={
        "": ["*.capnp", "*/*.capnp", "*.pyi"],
        "selfdrive_e2e": ["py.typed", "models/*.bundle"],
        "selfdrive_e2e.recipes": ["*.toml"],
        "selfdrive_e2e.replay.report": ["*.html", "*.css", "*.js"],
    },
    include_package_data=False,
    ext_modules=extensions(),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
