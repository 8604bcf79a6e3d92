"""The allow-list for formulas. Terms that are refused never run."""

import math
import os
import pkgutil
import re
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import special

from sm_excess.data.expressions import BUILTINS
from sm_excess.storage.code import (
    ALLOWED_CONSTANTS,
    ALLOWED_FUNCTIONS,
    Function,
    check_expression,
    guarded,
)

NAMES = {
    "cut": 65,
    "huge": 10**400,
    "word": "a",
    "knots": [50.0, 70.0],
    "scores": np.array([1.0, 2.5]),
    "tall": np.zeros((3, 1)),
    "limits": namedtuple("Limits", "low high")(40, 90),
    "means": pd.DataFrame({"age": [70.0]}),
    "groups": {"A": "early", "B": "late"},
    "squash": Function.of("squash", special.expit),
    "square": Function.of("square", np.square),
    "recode": Function.of("recode", lambda x, by=None: x),
    "np": np,
    "pd": pd,
    "math": math,
    "special": special,
    "os": os,
}
PER_ROW = ["age", "age at diagnosis", "dep", "sex", "stage", "start", "end", "spline"]
ALLOWED = """
age
Q('age at diagnosis')
I((age - cut) ** 2 / 10**3)
I(2.0 ** -dep * math.log(2) % np.pi)
I((sex == 'male') & ~(age > limits.low))
I(age - means.age[0] - knots[-1])
I(sex + '/' + stage)
I((end - start).dt.days * 2)
np.log(np.maximum(age, 1))
np.where(age > 70, 'old', 'young')
abs(age - 70)
squash(age) * special.logit(dep / 6)
recode(age, by=groups) ** 2
C(stage, Treatment(reference='B'), levels=['A', 'B'])
C(stage, Sum)
pd.cut(age, [0, 60, np.inf], right=False, labels=['a', 'b'])
spline(np.log(age) - np.log(70))
stage.isin(['A', 'B']).astype(int) * 3
stage.map({'A': 1, 'B': 2}) ** 2
stage.map(groups).str.upper().str[:1]
age.fillna(70).clip(upper=90).astype(np.float64).apply(recode)
scores[dep] * 2
np.power(2, dep) + square(dep + 2) * 10**-1
"""
REFUSED = {
    "other code": """
        eval('1')
        __import__('math')
        os.getcwd()
        np.load('missing.npy')
        np.lib.npyio.load('missing.npy')
        pd.read_pickle('missing')
        pd.eval('1')
        means.eval('1')
        means.T
        age.to_csv('missing')
        age.apply('to_csv')
        age.apply({'a': 'to_csv'})
        age.map(eval)
        age.map(Q('eval'))
        age.where(print)
        age.pipe(recode)
        means[print]
        Q('np').load('missing.npy')
        Q('__builtins__')
        age.__class__
        limits.__class__
        recode.live
        recode(np)
        recode(open('missing'))
        spline.basis()
        spline(eval('1'))
        cut(age)
        '{0.__class__}'.format(age)
        f'{age}'
        (lambda: 1)()
        [x for x in age]
        (x := age)
        age if cut else dep
        np.log(*knots)
        np.log(age, **groups)
    """,
    "changes the data": """
        np.log(age, age)
        np.log(age, out=age)
        age.fillna(0, inplace=True)
    """,
    "too much work": """
        1 << 10**12
        age.astype('U999999999')
        age.map(square)
        age.map(I(square))
        np.zeros(10**12)
        np.log(age) * tall
        np.maximum(age, [[1], [2]])
        age.to_numpy()[:, None]
        age.to_numpy().clip(tall)
        pd.cut(age, 10**9)
        pd.cut(age, np.array(10**9))
        ns(age, df=10**9)
        sex.str.contains('(a+)+b')
        sex.replace('(a+)+b', '', regex=True)
    """,
}


ABSURD = """
9**9**9
cut**cut**cut
I(9)**I(9)**I(9)**I(9)
((1 < 2) + (1 < 2))**9**12
word * 10**12
knots * 10**12
age + np.array(word)[()] * 10**12
"""
ABSURD_ON_ROWS = """
age**huge
sex * 10**12
age.astype(str).str.upper().str[:0] * 10**12
'%999999999d' % age
np.where(age > 1, word, word) * 10**12
np.power(dep.map({1: huge}), 10**9)
square(dep.map({1: huge}))
"""
ROWS = {
    "age": pd.Series([70.0, 55.0]),
    "age at diagnosis": pd.Series([70.0, 55.0]),
    "dep": pd.Series([1, 0]),
    "sex": pd.Series(["male", "female"]),
    "stage": pd.Series(["A", "B"]),
    "start": pd.Series(pd.to_datetime(["2000-01-01", "2001-01-01"])),
    "end": pd.Series(pd.to_datetime(["2003-05-01", "2002-02-01"])),
    "spline": np.tanh,
}


def check(code):
    check_expression(code, code, NAMES, PER_ROW)


@pytest.mark.parametrize("code", ALLOWED.strip().splitlines())
def test_an_ordinary_term_is_allowed_and_has_its_usual_value(code):
    check(code)
    builtins = BUILTINS | {"Q": lambda _: ROWS["age"], "C": lambda x, *_, **__: x}
    assert list(guarded(code, NAMES, ROWS, builtins)) == list(eval(code, builtins | NAMES | ROWS))


@pytest.mark.parametrize("code", ABSURD.strip().splitlines())
def test_an_absurd_constant_is_refused_at_once(code):
    with pytest.raises(ValueError, match="the term"):
        check(code)


@pytest.mark.parametrize("code", ABSURD_ON_ROWS.strip().splitlines())
def test_a_column_cannot_be_made_to_grow(code):
    with pytest.raises((ValueError, OverflowError), match="must hold numbers|too large"):
        guarded(code, NAMES, ROWS, BUILTINS)


@pytest.mark.parametrize(
    "code", [line.strip() for lines in REFUSED.values() for line in lines.strip().splitlines()]
)
def test_any_other_term_is_refused_by_name(code):
    with pytest.raises(ValueError, match=f"{re.escape(repr(code))} uses .* not on the allow-list"):
        check(code)
    with pytest.raises(ValueError, match="not on the allow-list.*trusted=True"):
        guarded(code, NAMES, ROWS, BUILTINS)


@pytest.mark.parametrize(
    "code", ["age +", "a\0", "1 / 0", "knots[5]", "-" * 4000 + "1", "a" * 6000], ids=range(6)
)
def test_a_broken_term_is_a_value_error(code):
    with pytest.raises(ValueError, match="the term"):
        check(code)


def test_every_name_on_the_allow_list_exists():
    assert all(callable(pkgutil.resolve_name(name)) for name in ALLOWED_FUNCTIONS)
    assert all(isinstance(pkgutil.resolve_name(name), float) for name in ALLOWED_CONSTANTS)


def test_only_a_listed_function_is_bound_without_being_passed_in():
    listed = Function("root", "math", "sqrt")
    listed.vet()
    assert listed.resolve() is math.sqrt
    for module, path in [("numpy", "load"), ("os", "getcwd"), (None, None)]:
        with pytest.raises(ValueError, match="functions={'log'"):
            Function("log", module, path).vet()
