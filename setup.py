"""Builds the Cython extensions. All other settings are in pyproject.toml."""

import multiprocessing
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("SKREL_BOUNDSCHECK") == "1"
PACKAGE = Path("skrel")
# Cython's memoryview support is most of each kernel's C code, so it is built once and shared.
SHARED = "skrel._core._cyutility"
# Other ways to start a process would run this file again.
CAN_FORK = multiprocessing.get_all_start_methods()[0] == "fork"

# No -march=native or -ffast-math: the kernels rely on infinities and pick AVX2 at run time.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-math-errno"]

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[(PACKAGE / "_core").as_posix()],
        depends=[header.as_posix() for header in PACKAGE.rglob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(PACKAGE.rglob("*.pyx"))
]


class BuildKernels(build_ext):
    """Cythonizes only when it compiles, since pip also runs this file to ask for metadata."""

    def run(self) -> None:
        translated = cythonize(
            self.extensions,
            shared_utility_qualified_name=SHARED,
            nthreads=os.cpu_count() if CAN_FORK else 0,
            build_dir="build/checked" if CHECKED else "build/cython",
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
            },
        )
        by_name = {extension.name: extension for extension in translated}
        for extension in self.extensions:
            for field in ("sources", "depends", "include_dirs"):
                setattr(extension, field, getattr(by_name[extension.name], field))
        super().run()


setup(
    ext_modules=[*extensions, Extension(SHARED, [SHARED.replace(".", "/") + ".c"])],
    cmdclass={"build_ext": BuildKernels},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
