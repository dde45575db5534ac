"""Prints what pyproject.toml requires for an extra, or for "build", one to a line.

`pip install '.[extra]'` would compile the kernels again for each extra.
"""

import re
import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
project = settings["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in project["optional-dependencies"][extra]:
        if own := re.fullmatch(r"skrel\[(.*)\]", requirement):
            found += [inner for name in own[1].split(",") for inner in requirements(name)]
        else:
            found.append(requirement)
    return found


if sys.argv[1] == "build":
    print(*settings["build-system"]["requires"], sep="\n")
else:
    print(*project["dependencies"], *requirements(sys.argv[1]), sep="\n")
