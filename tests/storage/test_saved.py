"""What the `Saved` mixin gives an object that has a record."""

from __future__ import annotations

import copy
import io
import os
import pickle
import pickletools
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import expit
from statsmodels.tools.sm_exceptions import ValueWarning

from sm_excess.storage import saved
from sm_excess.storage.code import ClassName, Function
from sm_excess.storage.records import Restorable, record


@record("test_tally")
@dataclass(frozen=True)
class TallyRecord(Restorable):
    cls: ClassName
    rows: object
    function: Function | None

    def _restore(self):
        return self.cls.resolve()(self.rows, self.function)


class Tally(saved.Saved):
    def __init__(self, rows, function=None):
        self.rows = rows
        self.function = function

    def _to_record(self, remove_data):
        rows = None if remove_data else self.rows
        return TallyRecord(ClassName.of(type(self)), rows, self.function)


def test_a_saved_file_names_only_restore(tmp_path):
    Tally(np.arange(3.0), Function.of("squash", expit)).save(tmp_path / "a")
    operations = [op.name for op, _, _ in pickletools.genops((tmp_path / "a").read_bytes())]
    assert sum("GLOBAL" in name for name in operations) == 1
    loaded = Tally.load(tmp_path / "a")
    assert loaded.rows.tolist() == [0, 1, 2]
    assert (loaded.function.module, loaded.function(0)) == ("scipy.special", 0.5)


def test_a_local_function_is_kept_by_copies_and_never_taken_for_a_namesake(monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "recode", abs, raising=False)
    tally = Tally([1], Function.of("recode", lambda x: x + 1))
    assert copy.copy(tally).function(1) == copy.deepcopy(tally).function(1) == 2
    with pytest.raises(NameError, match="'recode' was not saved"):
        pickle.loads(pickle.dumps(tally)).function(1)


def test_a_function_can_be_defined_again_or_passed_in(tmp_path, monkeypatch):
    with pytest.warns(ValueWarning, match="'recode', whose code is not saved"):
        Tally([1], Function.of("recode", lambda x: x)).save(tmp_path / "a")
    assert saved.load(tmp_path / "a", {"recode": repr}).function(-1) == "-1"
    monkeypatch.setattr(sys.modules["__main__"], "recode", abs, raising=False)
    assert saved.load(tmp_path / "a", trusted=True).function(-1) == 1
    with pytest.raises(NameError, match="trusted=True"):
        saved.load(tmp_path / "a").function(-1)
    monkeypatch.setattr(sys.modules["__main__"], "recode", lambda x: x - 1)
    assert saved.load(tmp_path / "a").function(-1) == -2


def test_json_has_no_rows_and_imports_nothing(tmp_path):
    Tally(["Ada"], Function.of("join", os.path.join)).to_json(tmp_path / "a")
    assert "Ada" not in (tmp_path / "a").read_text()
    with pytest.raises(ValueError, match="functions={'Tally'"):
        saved.load_json(tmp_path / "a", {"join": abs})
    with pytest.raises(ValueError, match="functions={'join'"):
        saved.load_json(tmp_path / "a", {"Tally": Tally})
    assert saved.load_json(tmp_path / "a", {"Tally": Tally, "join": abs}).function(-1) == 1


def test_a_copy_calls_the_function_that_was_passed_in_and_not_the_one_in_the_file():
    file = io.StringIO()
    Tally([], Function.of("recode", os.path.basename)).to_json(file)
    given = {"Tally": Tally, "recode": os.path.dirname}
    loaded = saved.load_json(io.StringIO(file.getvalue()), given)
    assert pickle.loads(pickle.dumps(loaded)).function("a/b") == "a"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('{"package": "sm_excess", "form', "cut short"),
        ("[NaN]", "JSON has no NaN"),
        ("[1]", "not written by sm_excess"),
        ('{"package": "sm_excess", "format": 9}', "format 9.*Upgrade"),
        ('{"package": "sm_excess", "format": 2, "content": 1}', "no results"),
        ('{"package": "sm_excess", "format": 2, "content": {"$type": "array"}}', "damaged"),
        (
            '{"package": "sm_excess", "format": 2, "content": ' + "[" * 200 + "]" * 200 + "}",
            "nested",
        ),
        ("[" * 100_000, "nested"),
    ],
    ids=range(8),
)
def test_a_bad_json_file_is_refused(text, problem):
    with pytest.raises(ValueError, match=problem):
        saved.load_json(io.StringIO(text))


def test_a_file_past_the_size_limit_is_refused(monkeypatch):
    monkeypatch.setattr(saved, "MAX_JSON_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        saved.load_json(io.StringIO(" " * 11))


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "a").write_text("before")
    with pytest.raises(ValueError, match="type Writer is not plain data, in test_tally.rows"):
        Tally(saved.Writer(True)).save(tmp_path / "a")
    with pytest.raises(ValueError, match="cannot be saved: .*pickle"):
        Tally(lambda: None).save(tmp_path / "a")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Tally([1]).save(tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]
