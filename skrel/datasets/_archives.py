"""Bytes out of plain, gzipped and zipped files, told apart by content."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

#: Most bytes in one file, packed or unpacked. NASA's largest has 10 MB.
MAX_FILE_BYTES = 2**29

_GZIP_MARK = b"\x1f\x8b"
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
# zipfile reports encryption and unknown compression methods as RuntimeError.
_UNPACKING_ERRORS: tuple[type[Exception], ...] = (
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
with suppress(ImportError):  # Python may have been built without it
    from lzma import LZMAError

    _UNPACKING_ERRORS += (LZMAError,)


class Content(NamedTuple):
    """The bytes of a file, and what to call it in a message."""

    data: bytes
    label: str


class Member(NamedTuple):
    """A file in a zip, not yet unpacked."""

    path: PurePosixPath
    load: Callable[[], Content]


def load_file(path: Path) -> Content:
    """The content of a file, with gzip undone."""
    with path.open("rb") as stream:
        return _gunzip(_read_limited(stream, str(path)))


def is_zip(content: Content) -> bool:
    return content.data.startswith(_ZIP_MARKS)


def list_members(content: Content, *, nested: bool = True) -> list[Member]:
    """The files in a zip and in the zips directly inside it."""
    with _reporting_damage(content.label):
        archive = zipfile.ZipFile(io.BytesIO(content.data))
    members = []
    for entry in archive.infolist():
        path = PurePosixPath(entry.filename.replace("\\", "/"))
        is_finder_metadata = "__MACOSX" in path.parts or path.name == ".DS_Store"
        if entry.is_dir() or is_finder_metadata:
            continue
        load = partial(_load_member, archive, entry, f"{path} in {content.label}")
        if nested and path.suffix.lower() == ".zip":
            inner = list_members(load(), nested=False)
            members += [Member(path / member.path, member.load) for member in inner]
        else:
            members.append(Member(path, load))
    return members


def members_named(members: list[Member], name: str) -> list[Member]:
    """The members with this whole path, else those whose path ends in it or in it plus .gz."""
    exact = [member for member in members if str(member.path) == name]
    endings = (f"/{name}", f"/{name}.gz")
    return exact or [member for member in members if f"/{member.path}".endswith(endings)]


def unpack(path: Path, member: str | None) -> Content:
    """The one file that ``path`` and ``member`` stand for."""
    content = load_file(path)
    if not is_zip(content):
        if member is not None:
            raise ValueError(f"{path} is not a zip archive, so leave out member={member!r}.")
        return content
    members = list_members(content)
    if not members:
        raise ValueError(f"{path} is an empty zip archive.")
    paths = [str(each.path) for each in members]
    if "xl/workbook.xml" in paths or "content.xml" in paths:
        raise ValueError(f"{path} is a spreadsheet workbook. Save the sheet as CSV.")
    chosen = members if member is None else members_named(members, member)
    if len(chosen) != 1:
        problem = "several files" if member is None else f"{len(chosen)} files named {member!r}"
        listed = ", ".join(paths[:20]) + (", ..." if len(paths) > 20 else "")
        raise ValueError(f"{path} holds {problem}. Pass member= with one of: {listed}.")
    return chosen[0].load()


def _load_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, label: str) -> Content:
    _check_size(entry.file_size, label)
    with _reporting_damage(label):
        data = archive.read(entry)
    return _gunzip(Content(data, label))


def _gunzip(content: Content) -> Content:
    if not content.data.startswith(_GZIP_MARK):
        return content
    unpacked = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content.data)) as stream:
            # read1 hands over what precedes a break, which locates it.
            while chunk := stream.read1(2**20):
                unpacked += chunk
                _check_size(len(unpacked), content.label)
    except _UNPACKING_ERRORS as error:
        line = unpacked.count(b"\n") + 1
        raise ValueError(
            f"{content.label}, line {line}: the gzip data are truncated or damaged ({error}). "
            "Replace the file with a fresh copy."
        ) from None
    return Content(bytes(unpacked), content.label)


def _read_limited(stream: io.BufferedIOBase, label: str) -> Content:
    data = bytearray()
    while chunk := stream.read(2**24):
        data += chunk
        _check_size(len(data), label)
    return Content(bytes(data), label)


def _check_size(n_bytes: int, label: str) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"{label} holds more than the limit of {MAX_FILE_BYTES:,} bytes. Split it by unit."
        )


@contextmanager
def _reporting_damage(label: str) -> Iterator[None]:
    damage: tuple[type[Exception], ...] = (*_UNPACKING_ERRORS, ValueError)
    try:
        yield
    except damage as error:
        raise ValueError(
            f"{label} cannot be unzipped: it is truncated, damaged or encrypted ({error}). "
            "Replace the file with a fresh copy."
        ) from None
