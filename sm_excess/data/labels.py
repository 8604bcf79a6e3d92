"""Names of columns and of levels, compared as a reader would compare them."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

Level: TypeAlias = str | bool | int | float


def plain_name(name: Any) -> str:
    """A column name without case, extra spaces or Stata's leading underscore."""
    return _plain_text(name).lstrip("_")


def find_name(names: Iterable[Any], wanted: Any) -> Any:
    """`wanted` if it is among `names`, or failing that the only one spelt nearly so; else None."""
    names = list(names)
    if wanted in names:
        return wanted
    near = [name for name in names if plain_name(name) == plain_name(wanted)]
    return near[0] if len(near) == 1 else None


def level_key(level: Any) -> float | str:
    """What two spellings of one level share: 1, 1.0 and " 1"; "Male" and "male "."""
    try:
        number = float(level)
    except (TypeError, ValueError):
        return _plain_text(level)
    return number if math.isfinite(number) else _plain_text(level)


def _plain_text(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(label)).casefold().split())
