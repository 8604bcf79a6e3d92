"""How a result shows itself at the prompt and in a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from sm_excess.messages import collecting_warnings

_WIDTH = 78
_MOST_ROWS = 40


@dataclass(frozen=True)
class Display:
    """A title, named facts, tables under captions, and notes. All their text is shown as it is."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    tables: Sequence[tuple[str, pd.DataFrame]] = ()
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        lines = [f"<{self.title}>", *_packed([f"{k}: {v}" for k, v in self.facts.items()])]
        for caption, table in self.tables:
            lines += [""] if len(lines) > 1 else []
            lines += [caption] if caption else []
            lines.append(table.to_string(max_rows=_rows_shown(table), float_format=format_number))
            lines += _length_note(table)
        lines += [""] if self.notes else []
        lines += [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        facts = " &middot; ".join(
            f'<span style="display: inline-block">{html.escape(name)}: '
            f"<b>{html.escape(value)}</b></span>"
            for name, value in self.facts.items()
        )
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [f"<p>{facts}</p>"] if facts else []
        for caption, table in self.tables:
            parts += [f"<p><em>{html.escape(caption)}</em></p>"] if caption else []
            parts.append(
                table.to_html(max_rows=_rows_shown(table), float_format=format_number, border=0)
            )
            parts += [f"<p>{note}</p>" for note in _length_note(table)]
        if self.notes:
            parts.append(f"<p>{'<br>'.join(map(html.escape, self.notes))}</p>")
        return as_plain_html(parts)


class Displayed:
    """Gives a class its `repr` and its HTML display, from its `_display`."""

    def _display(self) -> Display:
        raise NotImplementedError

    def __repr__(self) -> str:
        with collecting_warnings():
            return self._display().as_text()

    def _repr_html_(self) -> str:
        with collecting_warnings():
            return self._display().as_html()


def as_plain_html(parts: Sequence[str]) -> str:
    """One block, in which Jupyter does not typeset a label such as "$10 to $20" as mathematics."""
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def format_number(value: float) -> str:
    """Four decimals where they show enough digits, and else a power of ten."""
    is_extreme = 0 < abs(value) < 1e-3 or abs(value) >= 1e5
    return f"{value:.3e}" if is_extreme else f"{value:.4f}"


def _rows_shown(table: pd.DataFrame) -> int | None:
    return _MOST_ROWS // 2 if len(table) > _MOST_ROWS else None


def _length_note(table: pd.DataFrame) -> list[str]:
    return [f"[{len(table):,} rows]"] if len(table) > _MOST_ROWS else []


def _packed(facts: Sequence[str]) -> list[str]:
    """As many facts on each line as fit."""
    lines: list[str] = []
    for fact in facts:
        if lines and len(lines[-1]) + len(fact) + 3 <= _WIDTH:
            lines[-1] += f"   {fact}"
        else:
            lines.append(fact)
    return lines
