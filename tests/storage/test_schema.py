"""The saved format only grows, and the manual says what it is."""

import json
import re

from sm_excess.storage import allowed, reading
from sm_excess.storage.documents import FORMAT_VERSION
from tests.saved import schema, write
from tests.support import ROOT


def test_fields_are_only_added_and_then_with_a_default():
    pinned = json.loads((write.FOLDER / f"v{FORMAT_VERSION}" / "schema.json").read_text())
    current = schema.schema()
    assert set(pinned) <= set(current)
    for tag, fields in pinned.items():
        assert set(fields) <= set(current[tag]), tag
        assert [
            name for name, needed in current[tag].items() if needed and not fields.get(name)
        ] == []


def test_the_manual_lists_every_record_and_field():
    def tags_and_fields(table):
        rows = [line.split(" | ") for line in table.splitlines()]
        return [(row[0], row[-1]) for row in rows]

    listed = schema.PAGE.read_text("utf-8").partition(schema.HEADER)[2]
    assert tags_and_fields(listed) == tags_and_fields(schema.table()), "run tests.saved.schema"


def test_the_manual_lists_every_type_of_value():
    values = schema.PAGE.read_text("utf-8").partition("## Changing")[0]
    first_cells = re.findall(r"^\| (.*?) \|", values, re.MULTILINE)
    listed = set(re.findall(r"`(\w+)`", " ".join(first_cells)))
    assert listed == {*reading._BUILDERS, reading.CARRIED}


def test_the_manual_lists_all_that_a_formula_may_call():
    page = (ROOT / "docs" / "saving.md").read_text("utf-8")
    functions = [name.rpartition(".")[2] for name in allowed.FUNCTIONS]
    names = [*functions, *allowed.METHODS, *allowed.ATTRIBUTES]
    assert [name for name in names if f"`{name}`" not in page] == []
