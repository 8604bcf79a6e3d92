"""The largest distance from each R package, over the reference cases.

    python -m tests.benchmarks.agreement

It needs SM_EXCESS_OUTSIDE_DATA.
"""

import warnings

import pandas as pd

from tests.test_reference import CASES, gaps


def main():
    warnings.simplefilter("ignore", UserWarning)
    found = pd.DataFrame(
        [
            (case["source"].split(":")[0].split(" (")[0], case["model"], name, kind, gap)
            for name, case in CASES.items()
            for kind, gap in gaps(case)
        ],
        columns=["source", "model", "case", "kind", "gap"],
    )
    table = found.pivot_table("gap", ["source", "model"], "kind", "max")[["llf", "estimate", "se"]]
    table.insert(0, "cases", found.groupby(["source", "model"])["case"].nunique())
    print(table.to_string(float_format="{:.0e}".format))


if __name__ == "__main__":
    main()
