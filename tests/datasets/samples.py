"""Small made-up files in the C-MAPSS format."""

import io
import zipfile

import numpy as np

COLUMNS = [f"setting_{k}" for k in range(1, 4)] + [f"sensor_{k}" for k in range(1, 22)]
HEADER = ["unit", "cycle", *COLUMNS]


def make_rows(lengths=(3, 2), seed=0):
    """The cells of each line, as text."""
    rng = np.random.default_rng(seed)
    return [
        [str(unit), str(cycle), *(f"{value:.4f}" for value in rng.uniform(-5, 2000, 24))]
        for unit, length in enumerate(lengths, 1)
        for cycle in range(1, length + 1)
    ]


def to_text(rows, separator=" ", ending="  \n"):
    return "".join(separator.join(row) + ending for row in rows)


def to_zip(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()
