"""A file's bytes, what kind of file they are, and what an archive holds."""

from __future__ import annotations

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Literal, TypeAlias

File: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes]"
Kind: TypeAlias = Literal["text", "stata", "excel", "gzip", "zip"]

MOST_BYTES = 200_000_000
_CHUNK = 1 << 20

_SIGNATURES: dict[Kind, re.Pattern[bytes]] = {
    # Before Stata 13 a file starts with its format (102 to 115), its byte order, and a 1.
    "stata": re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01"),
    "excel": re.compile(rb"\xd0\xcf\x11\xe0"),
    "gzip": re.compile(rb"\x1f\x8b"),
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
}
KIND_NAMES: dict[Kind, str] = {
    "text": "text",
    "stata": "a Stata data set",
    "excel": "an Excel workbook",
    "gzip": "a gzip archive",
    "zip": "an Excel workbook or a zip archive",
}
# Spreadsheets have been zip archives since 2007, and are known by one of these members.
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@dataclass(frozen=True)
class Content:
    """All that a file holds: bytes, or text if it was opened as text."""

    file_name: str
    data: bytes | str

    @property
    def name(self) -> str:
        """The file as the subject of a sentence."""
        return _subject(self.file_name)

    @property
    def kind(self) -> Kind:
        """The format, by the first bytes and never by the name."""
        if isinstance(self.data, bytes):
            for kind, signature in _SIGNATURES.items():
                if signature.match(self.data):
                    return kind
        return "text"

    def open(self) -> io.BytesIO:
        return io.BytesIO(self.data if isinstance(self.data, bytes) else self.data.encode())


def path_of(file: File) -> Path | None:
    """Where a file is, unless it is only in memory."""
    path = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return Path(path).expanduser() if path and isinstance(path, str | os.PathLike) else None


def read_content(file: File) -> Content:
    """Read a path or an open file, of at most `MOST_BYTES`."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return read_content(opened)
    if not hasattr(file, "read"):
        raise TypeError(f"Give a path or an open file, not {type(file).__name__}.")
    path = path_of(file)
    return _read_within_limit(file, path.name if path else "")


def decompressed(content: Content) -> Content:
    """What a gzip archive holds. Any other file is returned as it is."""
    if content.kind != "gzip":
        return content
    with _reporting_damage(content), gzip.GzipFile(fileobj=content.open()) as stream:
        return _read_within_limit(stream, content.file_name)


def is_workbook(content: Content) -> bool:
    """Whether the file is a spreadsheet. One that expands beyond the limit is refused."""
    if content.kind != "zip":
        return content.kind == "excel"
    with _reporting_damage(content), zipfile.ZipFile(content.open()) as archive:
        members = archive.infolist()
    if _WORKBOOK_PARTS.isdisjoint(member.filename for member in members):
        return False
    _check_size(sum(member.file_size for member in members), content.name)
    return True


def member_names(content: Content) -> list[str]:
    """The files in a zip archive, without the empty and the hidden ones."""
    with _reporting_damage(content), zipfile.ZipFile(content.open()) as archive:
        names = [member.filename for member in archive.infolist() if member.file_size]
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def read_members(content: Content, names: list[str]) -> list[Content]:
    """Files of a zip archive, which together may expand to `MOST_BYTES`."""
    members = []
    with _reporting_damage(content), zipfile.ZipFile(content.open()) as archive:
        _check_size(sum(archive.getinfo(name).file_size for name in names), content.name)
        for name in names:
            with archive.open(name) as stream:
                members.append(_read_within_limit(stream, name))
    return members


def _subject(file_name: str) -> str:
    return f"The file {file_name!r}" if file_name else "The file"


def _read_within_limit(stream: IO[str] | IO[bytes] | gzip.GzipFile, file_name: str) -> Content:
    name = _subject(file_name)
    chunks = []
    size = 0
    try:
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            size += len(chunk)
            _check_size(size, name)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{name} was opened as text, but is not valid {error.encoding}. Give its path, or "
            "open it with mode 'rb'."
        ) from error
    if not chunks:
        raise ValueError(f"{name} is empty, or has already been read to its end.")
    text = "".join(chunk for chunk in chunks if isinstance(chunk, str))
    data = b"".join(chunk for chunk in chunks if not isinstance(chunk, str))
    return Content(file_name, text or data)


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MOST_BYTES / 1e6:g} MB, uncompressed. Read it "
            "with pandas and pass the frame instead."
        )


@contextmanager
def _reporting_damage(archive: Content) -> Iterator[None]:
    try:
        yield
    # zipfile raises RuntimeError for a password, and for a compression that it lacks.
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{archive.name} is an archive that cannot be opened: {error}") from error
