"""The cohort and the fits that the tests of predictions share."""

from functools import cache

import pandas as pd

import sm_excess as sx
from tests.cases import life_table
from tests.support import read_data

FORMULA = "Surv(time, dead) ~ age + sex + stage"
PATIENTS = pd.DataFrame(
    {"age": [31.3, 78.6], "sex": ["female", "male"], "stage": ["C", "B"], "year": [1996.25, 2001.5]}
)


def registry(rows=None):
    return read_data("own/registry")[:rows]


@cache
def registry_fit(rows=None, **options):
    data = registry(rows)
    return sx.RoystonParmar.from_formula(FORMULA, data, df=3, **life_table(), **options).fit()


@cache
def incidence_fit(model=sx.FineGray, **options):
    formula = "Surv(time, cause) ~ age + sex + stage"
    return model.from_formula(formula, registry(600), cause=1, **options).fit()
