"""Plain values and records come back as they were, and anything else is refused."""

from __future__ import annotations

import datetime
import json
from collections import defaultdict, namedtuple
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import pytest
from numpy.typing import NDArray

from sm_excess.storage.records import (
    NOT_SAVED,
    NotPlainError,
    Writer,
    built,
    is_plain,
    read,
    record,
)


class Shape:
    pass


Kind = TypeVar("Kind", bound=Shape)


@record("test_circle")
@dataclass(frozen=True)
class Circle(Shape):
    radius: float


@record("test_drawing")
@dataclass(frozen=True)
class Drawing(Generic[Kind]):
    shape: Kind
    scale: Literal["log", "linear"] = "log"
    count: int | None = None
    corner: tuple[float, str] = (0.0, "")
    names: tuple[str, ...] = ()
    sizes: Mapping[tuple[Hashable, ...], list[int]] = field(default_factory=dict)
    codes: NDArray[np.intp] | None = None
    inner: Drawing[Shape] | None = None
    cache: object = field(default=None, metadata=NOT_SAVED)


@pytest.fixture(params=["binary", "json"])
def again(request):
    def round_trip(value):
        node = Writer(binary=request.param == "binary").write(value)
        if request.param == "json":
            node = json.loads(json.dumps(node, allow_nan=False))
        return built(read(node))

    return round_trip


DATES = pd.to_datetime(["2020-01-31", None, "1931-05-01"])
COLUMNS = {
    "float": [0.1, np.nan, -np.inf],
    "small": np.array([1, 2, 3], dtype=np.int8),
    "single": np.array([0.1, 2, 3], dtype=np.float32),
    "text": ["a", np.nan, "é"],
    "string": pd.array(["a", None, "c"], dtype="string"),
    "objects": pd.Series(["a", "b", "c"], dtype=object),
    "mixed": pd.Series([1, "a", (2, 3)], dtype=object),
    "nullable": pd.array([2**60 + 1, None, 3], dtype="Int64"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "ordered": pd.Categorical(["I", None, "X"], ["X", "V", "I"], ordered=True),
    "bands": pd.cut([1, 5, 9], [0, 4, 10]),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "dates": DATES,
    "zoned": DATES.tz_localize("Europe/Oslo"),
    "durations": DATES - DATES[0],
    "periods": DATES.to_period("Y"),
}


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, 2**70, 0.1, np.inf, "a", b"\x00", Decimal("1.10"), range(1, 9, 2)),
        *([1, (2, [3])], {1, 2}, frozenset("a"), {"$type": 1}, {(1, "a"): {None: 2}}),
        *(datetime.date(2020, 2, 29), pd.Timestamp("2020-06-01 12:00", tz="Europe/Oslo")),
        *(pd.Timedelta(days=3), pd.Interval(0, 1.5, "left"), pd.Period("2020-03")),
        pd.CategoricalDtype(["b", "a"], ordered=True),
    ],
    ids=repr,
)
def test_a_value_comes_back(again, value):
    assert again(value) == value
    assert type(again(value)) is type(value)


def test_missing_values_numpy_scalars_and_named_tuples(again):
    assert again(pd.NA) is pd.NA
    assert again(pd.NaT) is pd.NaT
    assert np.isnan(again(np.nan))
    scalars = again([np.float32(0.5), np.int8(1), np.True_, np.str_("a")])
    assert list(map(type, scalars)) == [float, int, bool, str]
    assert again(namedtuple("Cuts", "low high")(1, 2)).high == 2


@pytest.mark.parametrize(
    "array",
    [
        np.array([[0.1, np.nan], [np.inf, 5e-324]]).T,
        np.empty((0, 3)),
        np.array(2.5),
        np.array([True, False]),
        np.array([2**64 - 1], dtype=np.uint64),
        np.array(["a", "bc"]),
        np.array(["2020-01-01", "NaT"], dtype="datetime64[D]"),
    ],
    ids=repr,
)
def test_an_array_comes_back(again, array):
    np.testing.assert_array_equal(again(array), array, strict=True)
    assert again(array).flags.writeable


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back_as_a_series_and_as_an_index(again, name):
    series = pd.Series(COLUMNS[name], name=name).set_axis([5, 5, 2])
    pd.testing.assert_series_equal(again(series), series, check_exact=True)
    index = pd.Index(series, dtype=series.dtype)
    pd.testing.assert_index_equal(again(index), index, exact=True)


def test_a_frame_comes_back(again):
    frame = pd.DataFrame(COLUMNS)
    for table in (frame, frame.set_index(["text", "bands"]), frame[["small", "small"]], frame[[]]):
        pd.testing.assert_frame_equal(again(table), table, check_exact=True)


def test_a_record_comes_back_without_what_is_not_saved(again):
    inner = Drawing(Circle(2), sizes={("a", 1): [2]}, names=("x",))
    drawing = Drawing(Circle(np.inf), "linear", 3, (1.5, "a"), inner=inner, cache=print)
    assert again(drawing) == replace(drawing, cache=None)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"shape": 1}, {"scale": "cubic"}, {"count": 1.5}, {"count": True}, {"corner": [1.0]}),
        *({"names": "ab"}, {"names": [1]}, {"sizes": {"a": [1]}}, {"codes": np.zeros(2)}),
    ],
    ids=repr,
)
def test_a_field_of_the_wrong_type_is_neither_written_nor_read(wrong):
    writer = Writer(binary=False)
    where = f"in test_drawing.{next(iter(wrong))}"
    with pytest.raises(NotPlainError, match=where):
        writer.write(replace(Drawing(Circle(1)), **wrong))
    with pytest.raises(ValueError, match=where):
        built(read(writer.write(Drawing(Circle(1))) | writer.write(wrong)))


def test_a_missing_field_takes_its_default_and_an_unknown_one_asks_for_an_upgrade():
    node = {"$record": "test_drawing", "shape": {"$record": "test_circle", "radius": 1}}
    assert built(read(node)) == Drawing(Circle(1))
    for later in ({"colour": 1}, {"cache": 1}, {"$record": "cube"}, {"count": {"$type": "new"}}):
        with pytest.raises(ValueError, match="upgrade sm_excess"):
            built(read(node | later))


def test_what_is_not_plain():
    loop = []
    loop.append(loop)
    values = [print, Shape(), [object()], defaultdict(int), np.array([1j]), loop]
    assert not any(map(is_plain, values))
    assert is_plain({"a": [Circle(1)]})


def test_a_tag_belongs_to_one_class():
    with pytest.raises(TypeError, match="already belongs to Circle"):
        record("test_circle")(Drawing)
