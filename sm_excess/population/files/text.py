"""From a path or an open file to lines of text."""

from __future__ import annotations

import codecs
import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

File: TypeAlias = "str | os.PathLike[str] | IO[Any]"

MOST_BYTES = 200_000_000
_CHUNK = 1 << 20
# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"<stata_dta>": "a Stata data set",
}


@dataclass(frozen=True)
class Text:
    """A file's lines. `name` starts a sentence; `is_guessed` is set for an unmarked code page."""

    name: str
    lines: list[str]
    is_guessed: bool


def read_text(file: File, encoding: str | None = None) -> Text:
    """Read at most `MOST_BYTES`. A byte-order mark overrules `encoding`."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return read_text(opened, encoding)
    if not hasattr(file, "read"):
        raise TypeError(f"Give a path or an open file, not {type(file).__name__}.")
    path = getattr(file, "name", None)
    name = f"The file {Path(path).name!r}" if isinstance(path, str) and path else "The file"
    content, is_guessed = _content(file, name), False
    if isinstance(content, bytes):
        content, is_guessed = _decoded(content, encoding, name)
    if "\0" in content:
        raise ValueError(f"{name} is not text, or its encoding= must be given.")
    # Files joined end to end have a mark at each joint; DOS ends a file with Ctrl-Z.
    content = content.replace("\ufeff", "").rstrip("\x1a")
    content = unicodedata.normalize("NFC", content).replace("\u00a0", " ")
    return Text(name, content.replace("\r\n", "\n").replace("\r", "\n").split("\n"), is_guessed)


def _content(file: IO[Any], name: str) -> str | bytes:
    chunks, size = [], 0
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        size += len(chunk)
        if size > MOST_BYTES:
            raise ValueError(
                f"{name} is larger than the limit of {MOST_BYTES / 1e6:g} MB. Read it with pandas "
                "and pass the frame instead."
            )
    if not chunks:
        raise ValueError(f"{name} is empty, or has already been read to its end.")
    return chunks[0][:0].join(chunks)


def _decoded(content: bytes, encoding: str | None, name: str) -> tuple[str, bool]:
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise ValueError(
                f"{name} is {kind}, not text. Save it as CSV, or read it with pandas and pass the "
                "frame instead."
            )
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content[:200])
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{name} is not valid {encoding}: {error.reason}.") from error
        return content.decode("cp1252", errors="replace"), True


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return codec
    return None
