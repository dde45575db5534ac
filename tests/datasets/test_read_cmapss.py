import gzip

import numpy as np
import pytest

from skrel.datasets import _archives, read_cmapss
from tests.datasets.samples import COLUMNS, HEADER, make_rows, to_text, to_zip

ROWS = make_rows()
TEXT = to_text(ROWS)
DATA = TEXT.encode()
DECIMAL_COMMAS = [[cell.replace(".", ",") for cell in row] for row in ROWS]


def quoted(rows):
    return [[f'"{cell}"' for cell in row] for row in rows]


def with_cell(column, text):
    rows = [list(row) for row in ROWS]
    rows[2][column] = text
    return rows


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "engines.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cmapss(path, **options)

    return write_and_read


FORMS = {
    "plain": TEXT,
    "crlf": to_text(ROWS, ending="  \r\n"),
    "cr": to_text(ROWS, ending="\r"),
    "no final newline": TEXT.rstrip(),
    "blank lines": "\n \n" + to_text(ROWS, ending="\n\n"),
    "gzip": gzip.compress(DATA),
    "zip": to_zip({"a/train.txt": DATA, "__MACOSX/a/._train.txt": b"\0"}),
    "gzip in zip": to_zip({"train.txt.gz": gzip.compress(DATA)}),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "utf-32": TEXT.encode("utf-32"),
    "tabs": to_text(ROWS, "\t"),
    "commas": to_text(ROWS, ","),
    "commas and spaces": to_text(ROWS, ", "),
    "empty columns and rows": to_text(ROWS, ",", ",,\n") + ",,,,\n",
    "semicolons": "sep=;\n" + to_text(ROWS, ";"),
    "decimal commas": to_text(DECIMAL_COMMAS, ";"),
    "decimal commas and spaces": to_text(DECIMAL_COMMAS),
    "quoted": to_text(quoted([HEADER, *ROWS]), ",", "\n"),
    "quoted decimal commas": to_text(quoted(DECIMAL_COMMAS), ",", "\n"),
    "header": to_text([HEADER, *ROWS]),
    "header of positions": to_text([[str(k) for k in range(26)], *ROWS], ","),
    "header with spaces": to_text([[name.replace("_", " ") for name in HEADER], *ROWS], "\t"),
    "csv header with spaces": to_text([[name.replace("_", " ") for name in HEADER], *ROWS], ","),
    "foreign header": to_text([[f"T{k} °R" for k in range(26)], *ROWS], ";").encode("cp1252"),
    "reordered header": to_text([row[::-1] for row in [HEADER, *ROWS]], ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_frame(read, form):
    frame = read(FORMS[form])
    assert frame.index.names == ["unit", "cycle"]
    assert frame.index.tolist() == [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2)]
    assert (frame.index.dtypes == np.int64).all()
    assert frame.columns.tolist() == COLUMNS
    assert (frame.dtypes == np.float64).all()
    np.testing.assert_array_equal(frame, np.array(ROWS, dtype=float)[:, 2:])


def test_rows_keep_the_order_of_the_file(read):
    assert read(to_text(ROWS[::-1])).equals(read(TEXT).iloc[::-1])
    assert read(to_text(ROWS[:1])).shape == (1, 24)


DAMAGE = {
    "short": (to_text([*ROWS[:2], ROWS[2][:-1]]), "line 3: expected 26 values but found 25"),
    "long": (to_text(with_cell(5, "1 2")), "line 3: expected 26 values but found 27"),
    "all short": (to_text([row[:9] for row in ROWS]), "line 1: expected 26"),
    "title": ("Engine log\n" + TEXT, "line 1: expected 26 .*Engine log"),
    "text": (to_text(with_cell(5, "n/a")), "line 3: sensor_1 is 'n/a'"),
    "text in first line": (to_text(with_cell(0, "x")[2:]), "line 1: unit is 'x'"),
    "after blanks": ("\n\n" + to_text([HEADER, *with_cell(5, "?")]), "line 6: sensor_1"),
    "nan": (to_text(with_cell(2, "NaN")), "line 3: setting_1 .* not a finite"),
    "inf": (to_text(with_cell(25, "1e999")), "line 3: sensor_21 .* not a finite"),
    "underscore": (to_text(with_cell(5, "1_0")), "line 3: sensor_1"),
    "empty cell": (to_text(with_cell(5, ""), ","), "line 3: sensor_1 is empty"),
    "thousands": (to_text(with_cell(5, "2,388"), ";"), "line 3: .*thousands"),
    "fractional id": (to_text(with_cell(0, "1.5")), "line 3: unit is 1.5"),
    "huge id": (to_text(with_cell(1, "1e30")), "line 3: cycle is 1e"),
    "repeat": (to_text(with_cell(1, "1")), "line 3: unit 1, cycle 1 repeats line 1"),
    "cut between numbers": (TEXT[:-40], "line 5: expected 26"),
    "cut in last number": (TEXT.rstrip()[:-2], "line 5: the file looks truncated"),
    "cut gzip": (gzip.compress(DATA)[:-30], "line 5: the gzip data are truncated"),
    "empty": ("", "line 1: the file is empty"),
    "only header": (to_text([HEADER]), "line 1: the file is empty"),
    "misplaced name": (to_text([["cycle", "id", *COLUMNS], *ROWS]), "line 1: .*'cycle' as col"),
    "binary": (DATA + bytes(99), "line 6: found binary"),
    "cut zip": (to_zip({"a.txt": DATA})[:-30], "cannot be unzipped"),
    "empty zip": (to_zip({}), "empty zip"),
    "workbook": (to_zip({"xl/workbook.xml": b""}), "Save the sheet as CSV"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_located(read, damage):
    content, message = DAMAGE[damage]
    with pytest.raises(ValueError, match=rf"engines\.txt.*{message}"):
        read(content)


def test_member_chooses_from_a_zip(read):
    archive = to_zip({"a/train.txt": DATA, "inner.zip": to_zip({"test.txt": to_text(ROWS[:2])})})
    assert len(read(archive, member="train.txt")) == 5
    assert len(read(archive, member="a/train.txt")) == 5
    assert len(read(archive, member="test.txt")) == 2
    with pytest.raises(ValueError, match=r"several files.*member=.*a/train\.txt"):
        read(archive)
    with pytest.raises(ValueError, match="0 files named 'other'"):
        read(archive, member="other")
    with pytest.raises(ValueError, match="not a zip archive"):
        read(TEXT, member="train.txt")


@pytest.mark.parametrize("form", ["plain", "gzip", "zip"])
def test_size_is_limited(read, monkeypatch, form):
    monkeypatch.setattr(_archives, "MAX_FILE_BYTES", len(DATA) - 1)
    with pytest.raises(ValueError, match="more than the limit"):
        read(FORMS[form])


def test_path_must_name_a_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_cmapss(tmp_path / "absent.txt")
    with pytest.raises(ValueError, match="is a folder"):
        read_cmapss(tmp_path)
    with pytest.raises(ValueError, match="path must be"):
        read_cmapss(3)


def test_real_file_matches_numpy(real_data):
    path = real_data("cmapss") / "train_FD001.txt.gz"
    if not path.exists():
        pytest.skip("needs the gzipped file")
    np.testing.assert_array_equal(read_cmapss(path).reset_index(), np.loadtxt(path))
