"""Getting a verified copy of the C-MAPSS archive from a mirror, and keeping it."""

import os
import time
import uuid
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from skrel.datasets import _source
from skrel.datasets._archives import Content, is_zip, list_members, members_named

#: NASA's archive has 12 MB.
MAX_DOWNLOAD_BYTES = 2**27
#: A transfer may last this many timeouts in all, so that a trickle cannot go on for ever.
TIMEOUTS_PER_TRANSFER = 30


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
    allowed_seconds = timeout * TIMEOUTS_PER_TRANSFER
    deadline = time.monotonic() + allowed_seconds
    received = bytearray()
    with urlopen(url, timeout=timeout) as response:
        while chunk := response.read1(2**16):
            received += chunk
            if len(received) > MAX_DOWNLOAD_BYTES:
                raise ValueError(f"the reply is larger than {MAX_DOWNLOAD_BYTES:,} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError(f"not finished after {allowed_seconds:g} s; raise timeout")
    return bytes(received)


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
