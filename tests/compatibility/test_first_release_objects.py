"""Whatever the first release stored opens, and gives the numbers that it gave then."""

import pickle

import pytest

import sm_excess as sx
from tests.compatibility.records import assert_as_recorded, read_json
from tests.saved.v1_objects.readings import FOLDER, READINGS

EXPECTED = read_json(FOLDER / "readings.json")
DRAWN = ("net_survival", "incidence", "curves", "proportionality", "prediction-rows_by_times")

# The fixtures' life table is cut to two years, to keep them small.
pytestmark = pytest.mark.filterwarnings("ignore:Follow-up goes beyond the life table")


def unpickle(path):
    with path.open("rb") as file:
        return pickle.load(file)


def assert_reads_as_recorded(file, loaded):
    kind = file.partition("-")[0]
    assert_as_recorded(READINGS[kind](loaded), EXPECTED[file], rtol=1e-7)


@pytest.mark.parametrize("load", [unpickle, sx.load], ids=["pickle", "load"])
@pytest.mark.parametrize("file", EXPECTED)
def test_a_stored_object_gives_its_numbers(file, load):
    assert_reads_as_recorded(file, load(FOLDER / file))


@pytest.mark.filterwarnings("ignore:.*whose code is not saved")
@pytest.mark.parametrize("file", EXPECTED)
def test_a_stored_object_can_be_stored_again(file):
    assert_reads_as_recorded(file, pickle.loads(pickle.dumps(sx.load(FOLDER / file))))


@pytest.mark.parametrize("file", [file for file in EXPECTED if file.startswith(DRAWN)])
def test_a_stored_object_can_be_drawn(file):
    axes = sx.load(FOLDER / file).plot()
    first = axes if hasattr(axes, "lines") else axes[0]
    assert first.lines


def test_every_fixture_has_its_numbers():
    assert {path.name for path in FOLDER.glob("*.pickle")} == set(EXPECTED)
