"""Calls that the first release answered rightly give the same numbers."""

import pytest

from tests.compatibility.calls import CALLS, NUMBERS
from tests.compatibility.records import assert_as_recorded, read_json

RECORDED = read_json(NUMBERS)


@pytest.mark.filterwarnings("ignore:Follow-up goes beyond the life table")
@pytest.mark.filterwarnings("ignore:The data cannot identify cure")
@pytest.mark.parametrize("name", RECORDED)
def test_a_call_gives_the_first_releases_numbers(name):
    assert_as_recorded(CALLS[name](), RECORDED[name], rtol=1e-6)


def test_every_call_has_its_numbers():
    assert list(CALLS) == list(RECORDED)
