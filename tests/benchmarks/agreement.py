"""The largest distance from each R package, over the reference cases.

    python -m tests.benchmarks.agreement [--write] [GROUP ...]

With --write, it also sets the tolerances of those groups to ten times the distances. That is for
new cases: a tolerance that is already written is never widened. Cases on data that may not be
redistributed need SM_EXCESS_OUTSIDE_DATA.
"""

import argparse
import json
import warnings

import pandas as pd

from tests.compatibility.records import write_json
from tests.reference.cases import GROUPS, distances, tolerance_file, widest

MARGIN = 10
#: Below this, a distance depends on rounding and on where our own optimiser stops.
FLOOR = 1e-6


def write_tolerances(group, measured):
    path = tolerance_file(group)
    written = json.loads(path.read_text("utf-8")) if path.exists() else {}
    tolerances = {}
    for case in GROUPS[group]:
        name = case["id"]
        limits = widest(case) | written.get(name, {})
        tolerances[name] = {}
        for kind, gap in measured[name].items():
            if not gap <= limits[kind]:
                raise SystemExit(f"{name}: {kind} is {gap:.2g} from R, beyond {limits[kind]:g}.")
            tolerance = float(f"{max(MARGIN * gap, FLOOR):.1e}")
            tolerances[name][kind] = min(tolerance, limits[kind])
    write_json(path, tolerances)


def largest_by_source(measured):
    lines = [
        {"source": case["source"].split(":")[0].split(" (")[0], "model": case["model"]}
        | measured[group][case["id"]]
        for group in measured
        for case in GROUPS[group]
    ]
    by_source = pd.DataFrame(lines).groupby(["source", "model"])
    table = by_source.max().reindex(columns=["llf", "estimate", "se"])
    table.insert(0, "cases", by_source.size())
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--write", action="store_true", help="write the groups' tolerances")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    measured = {
        group: {case["id"]: distances(case) for case in GROUPS[group]}
        for group in arguments.groups or GROUPS
    }
    print(largest_by_source(measured).to_string(float_format="{:.0e}".format))
    if arguments.write:
        for group in measured:
            write_tolerances(group, measured[group])


if __name__ == "__main__":
    main()
