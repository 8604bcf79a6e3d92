"""Agreement with the R packages, each case to about ten times its measured distance."""

import json

import pytest

from tests.reference.cases import GROUPS, distances, tolerance_file, widest

CASES = {f"{group}-{case['id']}": (group, case) for group in GROUPS for case in GROUPS[group]}


def tolerances(group):
    return json.loads(tolerance_file(group).read_text("utf-8"))


@pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
@pytest.mark.parametrize(("group", "case"), CASES.values(), ids=CASES)
def test_agrees_with_r(group, case):
    allowed, found = tolerances(group)[case["id"]], distances(case)
    assert found
    assert found.keys() == allowed.keys()
    too_far = {
        kind: (gap, allowed[kind]) for kind, gap in found.items() if not gap <= allowed[kind]
    }
    assert too_far == {}


@pytest.mark.parametrize("group", GROUPS)
def test_every_case_has_tolerances_within_the_widest(group):
    allowed = tolerances(group)
    assert list(allowed) == [case["id"] for case in GROUPS[group]]
    for case in GROUPS[group]:
        for kind, tolerance in allowed[case["id"]].items():
            assert tolerance <= widest(case)[kind], (case["id"], kind)
