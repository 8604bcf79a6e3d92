"""A forest plot puts each ratio beside the right name."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import sm_excess as sx
from tests.graphics.support import is_on_the_page


def fit(right):
    data = sx.datasets.load_gbsg().assign(arm=lambda d: np.where(d["hormon"], "yes", "no"))
    data["band"] = np.digitize(data["age"], [48, 58]).astype(str)
    return sx.RoystonParmar.from_formula(f"Surv(years, status) ~ {right}", data, df=2).fit()


def rows(ax):
    """Each row's name, and the ratio that is drawn on it."""
    drawn = dict(zip(ax.lines[0].get_ydata(), ax.lines[0].get_xdata(), strict=True))
    names = [label.get_text().strip() for label in ax.get_yticklabels()]
    return list(zip(names, map(drawn.get, ax.get_yticks()), strict=True))


def test_names_references_and_numbers():
    res = fit("C(grade, Treatment(2)) + I(age / 10) + ns(nodes, 2)")
    ax, table = res.plot_forest(), res.exp_params(ratios_only=True)
    first, third, age = table["ratio"]
    expected = [("grade", None), ("1", first), ("2", None), ("3", third), ("age / 10", age)]
    assert rows(ax) == expected
    printed = [text.get_text() for text in ax.texts]
    assert printed[:2] == ["{:.2f} ({:.2f} to {:.2f})".format(*table.iloc[0]), "1 (reference)"]
    ax.figure.canvas.draw()
    assert all(map(is_on_the_page, [*ax.texts, *ax.get_yticklabels()]))


def test_a_choice_of_terms():
    res = fit("arm + C(grade) + nodes")
    ax = res.plot_forest(terms=["nodes", "arm"], labels={"arm": "Tamoxifen"}, numbers=False)
    assert [name for name, _ in rows(ax)] == ["nodes", "Tamoxifen", "no", "yes"]
    assert not ax.texts
    with pytest.raises(ValueError, match="'arm', 'grade', 'nodes'"):
        res.plot_forest(terms="age")


def test_an_interaction_is_named_by_its_levels():
    res = fit("C(grade) * band")
    drawn = dict(rows(res.plot_forest())[-4:])
    for name, ratio in np.exp(res.params.filter(like=":")).items():
        grade, band = (part[-2] for part in name.split(":"))
        assert_allclose(drawn[f"{grade}, {band}"], ratio)
    assert len(drawn) == 4


def test_other_codings_have_no_reference_row():
    res = fit("C(grade, Sum)")
    assert [name for name, _ in rows(res.plot_forest())][1:] == list(res.params.index[1:3])


def test_each_cause_has_its_rows():
    res = sx.CauseSpecific.from_formula("Surv(etime, event) ~ age", sx.datasets.load_mgus2()).fit()
    names, ratios = zip(*rows(res.plot_forest()), strict=True)
    assert names == ("Cause 1: age", "Cause 2: age")
    assert_allclose(ratios, np.exp(res.params[["cause1_age", "cause2_age"]]))


def test_the_numbers_fit_a_figure_of_the_users():
    figure, (_, ax) = pyplot.subplots(1, 2, figsize=(9, 3))
    fit("arm").plot_forest(ax)
    figure.tight_layout()
    assert all(map(is_on_the_page, ax.texts))


def test_the_levels_of_a_varying_effect_are_points_at_each_time():
    data = sx.datasets.load_gbsg()
    res = sx.RoystonParmar.from_formula("Surv(years, status) ~ hormon", data, tvc="hormon").fit()
    ax = res.plot_effect("hormon", times=[1, 4])
    untreated, treated = res.predict({"hormon": [0, 1]}, "hazard", [1, 4]).to_numpy()
    names, ratios = zip(*rows(ax), strict=True)
    assert names[2:] == ("hormon = 1, at 1 year", "hormon = 1, at 4 years")
    assert_allclose(ratios, [1, 1, *treated / untreated])
    assert ax.lines[0].get_linestyle() == "None"
