"""`help()` and a signature are enough to use the package."""

import inspect
import pydoc
import re
import typing

import pytest

import sm_excess as sx
from sm_excess.prediction.quantities import CURE, NET, REAL_WORLD

CLASSES = [getattr(sx, name) for name in sx.__all__ if hasattr(getattr(sx, name), "from_formula")]


@pytest.fixture(scope="module")
def res(gbsg):
    return sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon", gbsg).fit()


def undescribed(function):
    """The parameters without an entry, or with one that has only a type."""
    doc = inspect.getdoc(function)
    described = re.findall(
        r"^(\*{0,2}\w.*)\n +\S", doc.partition("Parameters\n---")[2], re.MULTILINE
    )
    names = {name.strip(" *") for line in described for name in line.partition(" : ")[0].split(",")}
    return set(inspect.signature(function).parameters) - names


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_from_formula_names_and_describes_every_keyword(cls):
    parameters = inspect.signature(cls.from_formula).parameters
    assert undescribed(cls.from_formula) == set()
    assert set(inspect.signature(cls).parameters) - set(parameters) == {"endog", "exog"}
    assert "{keywords}" not in cls.__doc__


def test_choices_are_in_the_signature():
    link = inspect.signature(sx.RoystonParmar.from_formula).parameters["link"]
    assert set(typing.get_args(link.annotation)) == {"ph", "po", "probit", "ao", "ah"}


@pytest.mark.parametrize("method", ["predict", "get_prediction"])
def test_a_predictions_help_defines_every_quantity(res, method):
    function = getattr(res, method)
    assert undescribed(function) == set()
    assert [q for q in NET | CURE | REAL_WORLD if f'"{q}"' not in function.__doc__] == []


@pytest.mark.parametrize("name", [n for n in sx.__all__ if inspect.isfunction(getattr(sx, n))])
def test_a_function_describes_its_parameters(name):
    assert undescribed(getattr(sx, name)) == set()


def test_the_help_of_results_lists_their_members(res):
    text = pydoc.render_doc(res, renderer=pydoc.plaintext)
    for member in ("get_prediction(", "summary(", "cox_snell_residuals", "warning_codes"):
        assert member in text
    assert not hasattr(res, "frailty_var")


def test_a_subclass_may_take_keywords_of_its_own(gbsg):
    class Weibull(sx.RoystonParmar):
        def __init__(self, endog, exog=None, *, label="", **keywords):
            super().__init__(endog, exog, df=1, **keywords)
            self.label = label

    model = Weibull.from_formula("Surv(years, status) ~ hormon", gbsg, label="mine")
    assert (model.label, len(model.fit().params)) == ("mine", 3)
