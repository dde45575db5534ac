"""Getting a verified copy of the C-MAPSS archive from a mirror, and keeping it."""

import os
import threading
import time
import uuid
from concurrent.futures import Future, wait
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.error import HTTPError

from skrel.datasets import _source
from skrel.datasets._archives import Content, is_zip, list_members, members_named

#: NASA's archive has 12 MB.
MAX_DOWNLOAD_BYTES = 2**27
#: A transfer may last this many timeouts in all, so that a trickle cannot go on for ever.
TIMEOUTS_PER_TRANSFER = 30
SECONDS_BETWEEN_LOOKS = 0.05


def download_archive(timeout: float) -> tuple[bytes, dict[str, Content]]:
    """The archive of the first mirror whose files are all NASA's, and those files by name."""
    failures = []
    for url in _source.MIRRORS:
        try:
            archive = _receive(url, timeout)
            return archive, _verified_files(Content(archive, url))
        except (OSError, HTTPException, ValueError) as error:
            if isinstance(error, HTTPError):
                error.close()
            failures.append(f"\n  {url}: {error}")
    raise OSError("No mirror gave the C-MAPSS data." + "".join(failures))


def write_atomically(path: Path, data: bytes) -> None:
    """Readers, also in other processes, see the whole file or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with unfinished.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def _receive(url: str, timeout: float) -> bytes:
    """``fetch_file`` has no timeout, and the sockets' default one is the whole process's.

    So it runs on a thread of its own, which is left behind if the mirror has to be given up.
    """
    from sklearn.datasets import fetch_file  # slow to import, and rarely needed

    transfer: Future[Path] = Future()

    def fetch(folder: str) -> None:
        try:
            transfer.set_result(fetch_file(url, folder, "archive.zip", n_retries=0))
        except Exception as error:
            transfer.set_exception(error)

    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        threading.Thread(target=fetch, args=(folder,), daemon=True).start()
        _watch(transfer, Path(folder), timeout)
        return transfer.result().read_bytes()


def _watch(transfer: Future[Path], folder: Path, timeout: float) -> None:
    """Returns when the transfer ends, and raises if it stalls, drags on or grows too large."""
    started = last_growth = time.monotonic()
    size, ended = 0, False
    while not ended:
        ended = bool(wait([transfer], SECONDS_BETWEEN_LOOKS).done)
        before, now = size, time.monotonic()
        with suppress(FileNotFoundError):  # the file is renamed when it is whole
            size = sum(path.stat().st_size for path in folder.iterdir())
        last_growth = now if size != before or ended else last_growth
        if size > MAX_DOWNLOAD_BYTES:
            raise ValueError(f"the reply is larger than {MAX_DOWNLOAD_BYTES:,} bytes")
        if now - last_growth > timeout:
            raise TimeoutError(f"timed out after {timeout:g} s of silence")
        if now - started > (allowed := timeout * TIMEOUTS_PER_TRANSFER):
            raise TimeoutError(f"not finished after {allowed:g} s; raise timeout")


def _verified_files(archive: Content) -> dict[str, Content]:
    if not is_zip(archive):
        raise ValueError("the reply is not a zip archive")
    members = list_members(archive)
    files = {}
    for name in _source.CHECKSUMS:
        matches = members_named(members, name)
        if not matches:
            raise ValueError(f"the archive lacks {name}")
        files[name] = matches[0].load()
        if not _source.is_original(name, files[name].data):
            raise ValueError(f"{name} has the wrong checksum")
    return files
