"""Builds the Cython extensions. All other settings are in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("SKREL_BOUNDSCHECK") == "1"
PACKAGE = Path("skrel")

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

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
