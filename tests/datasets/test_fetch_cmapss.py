import gzip
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from skrel.datasets import _download, _source, fetch_cmapss
from skrel.datasets._fetch import CACHE_NAME
from tests.datasets.samples import COLUMNS, make_rows, to_text, to_zip

FILES = {
    "train_FD001.txt": to_text(make_rows((3, 2))).encode(),
    "test_FD001.txt": to_text(make_rows((2, 1), seed=1)).encode(),
    "RUL_FD001.txt": b"10 \n7 \n",
}
ALTERED = {**FILES, "RUL_FD001.txt": b"11 \n7 \n"}
REPLIES = {
    "/flat": to_zip(FILES),
    "/nested": to_zip({"6. Turbofan/CMAPSSData.zip": to_zip(FILES)}),
    "/altered": to_zip(ALTERED),
    "/incomplete": to_zip({"readme.txt": b""}),
    "/page": b"<html>Sign in</html>",
    "/cut": to_zip(FILES)[:200],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cmapss/ folder of an empty SKREL_DATA, with the sample files counting as originals."""
    checksums = {name: hashlib.sha256(data).hexdigest() for name, data in FILES.items()}
    monkeypatch.setattr(_source, "CHECKSUMS", checksums)
    monkeypatch.setenv("SKREL_DATA", str(tmp_path))
    return tmp_path / "cmapss"


@pytest.fixture
def serve(monkeypatch):
    """Makes paths of a loopback server the mirrors, and gives the list of requests."""
    requests, finished = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            if self.path == "/silent":
                finished.wait(10)
            elif self.path in REPLIES:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(REPLIES[self.path])
            else:
                self.send_error(404)

        def log_message(self, *args):
            pass

    def use(*paths):
        urls = tuple(f"http://127.0.0.1:{server.server_port}/{path}" for path in paths)
        monkeypatch.setattr(_source, "MIRRORS", urls)
        return requests

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield use
        finished.set()
        server.shutdown()
        thread.join()


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


def assert_is_sample(data):
    assert data.verified
    assert data.y_train.tolist() == [2, 1, 0, 1, 0]
    assert data.y_test.tolist() == [11, 10, 7]
    assert data.y_train.index.equals(data.X_train.index)
    assert data.y_test.index.equals(data.X_test.index)
    assert data.setting_names + data.sensor_names == COLUMNS
    assert "Saxena" in data.DESCR


LAYOUTS = {
    "plain": FILES,
    "crlf": {name: data.replace(b"\n", b"\r\n") for name, data in FILES.items()},
    "gzipped": {f"{name}.gz": gzip.compress(data) for name, data in FILES.items()},
    "zip": {"CMAPSSData.zip": REPLIES["/flat"]},
    "nested zip beside a broken one": {"a.zip": REPLIES["/cut"], "b.zip": REPLIES["/nested"]},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_local_files_come_first_and_nothing_is_written(folder, serve, layout):
    requests = serve("flat")
    write(folder, LAYOUTS[layout])
    assert_is_sample(fetch_cmapss())
    assert not requests
    assert {path.name for path in folder.iterdir()} == set(LAYOUTS[layout])


def test_data_home_precedes_the_variable_which_precedes_the_home_folder(folder, monkeypatch):
    home = folder.parent / "home"
    write(home / ".cache" / "skrel" / "cmapss", FILES)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    with pytest.raises(FileNotFoundError, match=r"train_FD001\.txt.*put CMAPSSData\.zip in"):
        fetch_cmapss(download_if_missing=False)
    assert_is_sample(fetch_cmapss(data_home=home / ".cache" / "skrel"))
    monkeypatch.delenv("SKREL_DATA")
    assert_is_sample(fetch_cmapss())


def test_no_request_is_made_when_downloads_are_off(folder, serve):
    requests = serve("flat")
    with pytest.raises(FileNotFoundError, match="download_if_missing=True"):
        fetch_cmapss(download_if_missing=False)
    assert not requests
    assert not folder.exists()


def test_own_files_are_read_but_not_taken_for_the_originals(folder):
    write(folder, ALTERED)
    with pytest.warns(UserWarning, match=r"not NASA's.*RUL_FD001\.txt"):
        data = fetch_cmapss()
    assert data.y_test.tolist() == [12, 11, 7]
    assert "not NASA's" in data.DESCR
    assert not fetch_cmapss(on_mismatch="ignore").verified
    with pytest.raises(ValueError, match="checksum differs"):
        fetch_cmapss(on_mismatch="raise")


def test_own_files_are_not_completed_with_the_originals(folder, serve):
    requests = serve("flat")
    write(folder, {"train_FD001.txt": FILES["test_FD001.txt"]})
    with pytest.raises(FileNotFoundError, match="would not belong"):
        fetch_cmapss()
    assert not requests


def test_lives_follow_unit_numbers_and_cycles_not_row_order(folder):
    rows = make_rows((4, 1))
    write(folder, {**FILES, "test_FD001.txt": to_text([rows[4], rows[3], rows[0]]).encode()})
    lives = fetch_cmapss(on_mismatch="ignore").y_test
    assert lives.to_dict() == {(2, 1): 7, (1, 4): 10, (1, 1): 13}


@pytest.mark.parametrize(
    ("lives", "message"),
    [(b"10\n", "1 remaining lives.*2 units"), (b"10\n-1\n", "line 2"), (b"10\nx\n", "line 2")],
)
def test_damaged_lives_are_refused(folder, lives, message):
    write(folder, {**FILES, "RUL_FD001.txt": lives})
    with pytest.raises(ValueError, match=message):
        fetch_cmapss()


def test_a_broken_local_zip_is_reported(folder):
    write(folder, {"CMAPSSData.zip": REPLIES["/cut"]})
    with pytest.raises(ValueError, match=r"CMAPSSData\.zip cannot be unzipped"):
        fetch_cmapss()


@pytest.mark.parametrize("good", ["flat", "nested"])
def test_mirrors_are_tried_in_turn_and_the_download_is_kept(folder, serve, good):
    requests = serve("absent", "altered", good, "page")
    assert_is_sample(fetch_cmapss())
    assert_is_sample(fetch_cmapss())
    assert requests == ["/absent", "/altered", f"/{good}"]
    assert [path.name for path in folder.iterdir()] == [CACHE_NAME]


def test_each_failure_is_reported_and_nothing_is_kept(folder, serve):
    serve("absent", "page", "cut", "incomplete", "altered", "silent")
    causes = "404.*not a zip.*truncated.*lacks train.*wrong checksum.*timed out.*put CMAPSS"
    with pytest.raises(OSError, match=f"(?s){causes}"):
        fetch_cmapss(timeout=1)
    assert not folder.exists()


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_DOWNLOAD_BYTES", "larger than"), ("TIMEOUTS_PER_TRANSFER", "not finished")],
)
def test_transfers_are_limited(folder, serve, monkeypatch, limit, message):
    serve("flat")
    monkeypatch.setattr(_download, limit, -1)
    with pytest.raises(OSError, match=message):
        fetch_cmapss()


def test_a_failed_write_leaves_no_file_and_still_gives_the_data(folder, serve, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    serve("flat")
    monkeypatch.setattr(_download.os, "fsync", fail)
    with pytest.warns(UserWarning, match="cannot be kept.*No space"):
        assert_is_sample(fetch_cmapss())
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("subset", "FD005"),
        ("on_mismatch", "fix"),
        ("timeout", 0),
        ("data_home", 3),
        ("data_home", __file__),
        ("download_if_missing", "no"),
    ],
)
def test_bad_arguments_are_named(folder, name, value):
    with pytest.raises(ValueError, match=name):
        fetch_cmapss(**{name: value})


@pytest.mark.parametrize(
    ("subset", "n_train", "n_test"),
    [("FD001", 100, 100), ("FD002", 260, 259), ("FD003", 100, 100), ("FD004", 249, 248)],
)
def test_real_subsets(real_data, subset, n_train, n_test):
    data = fetch_cmapss(subset, data_home=real_data("cmapss").parent, download_if_missing=False)
    assert data.verified
    assert data.y_train.groupby("unit").last().tolist() == [0] * n_train
    assert (data.y_test.groupby("unit").last() > 0).sum() == n_test
    assert (data.y_test.groupby("unit").diff().dropna() == -1).all()
