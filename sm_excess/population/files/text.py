"""From a file's bytes to lines of text."""

from __future__ import annotations

import codecs
import unicodedata
from dataclasses import dataclass

from sm_excess.population.files.content import KIND_NAMES, Content

# UTF-32's marks come first, because its little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class NoTableError(ValueError):
    """A file holds no table at all, so that among several it can be passed over."""


@dataclass(frozen=True)
class Text:
    """A file's lines.

    `name` is the file as the subject of a sentence, and `first_line` the number that messages
    give to ``lines[0]``.
    """

    name: str
    lines: list[str]
    is_encoding_guessed: bool = False
    first_line: int = 1


def as_text(content: Content, encoding: str | None, remedy: str = "Save it as CSV.") -> Text:
    """Decode a file. A byte-order mark overrules `encoding`; `remedy` is for a binary file."""
    if content.kind != "text":
        raise ValueError(f"{content.name} is {KIND_NAMES[content.kind]}, not text. {remedy}")
    if isinstance(content.data, str):
        return split_lines(content.name, content.data)
    encoding = _marked_encoding(content.data) or encoding or _unmarked_utf16(content.data[:200])
    try:
        return split_lines(content.name, content.data.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{content.name} is not valid {encoding}: {error.reason}.") from error
    guess = content.data.decode("cp1252", errors="replace")
    return split_lines(content.name, guess, is_encoding_guessed=True)


def split_lines(name: str, text: str, is_encoding_guessed: bool = False) -> Text:
    """Lines with any system's endings, and with one spelling of accents and of spaces."""
    if "\0" in text:
        raise NoTableError(f"{name} is not text, or its encoding= must be given.")
    # Files joined end to end have a byte-order mark at each joint. DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return Text(name, lines, is_encoding_guessed)


def _marked_encoding(data: bytes) -> str | None:
    return next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return codec
    return None
