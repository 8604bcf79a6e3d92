"""The fields of every record. Run as a module, it rewrites the manual's table of them."""

import dataclasses
import inspect
import re

import sm_excess  # noqa: F401 (importing it registers the records)
from sm_excess.storage.records import Restorable, registered, saved_fields
from tests.support import ROOT

PAGE = ROOT / "docs" / "saved-format.md"
HEADER = "| Tag | What it is | Fields |\n|---|---|---|\n"


def records():
    """The package's own records: tests register some too."""
    found = sorted(registered().items())
    return {tag: cls for tag, cls in found if cls.__module__.startswith("sm_excess.")}


def schema():
    """For each tag, whether each of its fields is required."""
    return {
        tag: {
            field.name: field.default is field.default_factory is dataclasses.MISSING
            for field in dataclasses.fields(cls)
            if field.name in saved_fields(cls)
        }
        for tag, cls in records().items()
    }


def table():
    lines = []
    for (tag, cls), fields in zip(records().items(), schema().values(), strict=True):
        name = f"**`{tag}`**" if issubclass(cls, Restorable) else f"`{tag}`"
        summary = re.split(r"\.\s", " ".join(inspect.getdoc(cls).split()) + " ")[0]
        listed = [f"`{field}`" if needed else f"*`{field}`*" for field, needed in fields.items()]
        cells = name, summary.replace("``", "`").replace("|", r"\|"), ", ".join(listed)
        lines.append(f"| {' | '.join(cells)} |\n")
    return "".join(lines)


if __name__ == "__main__":
    before = PAGE.read_text("utf-8").partition(HEADER)[0]
    PAGE.write_text(before + HEADER + table(), "utf-8")
