"""Exchanges through a folder: how many, and what happens to bad files."""

import json
import shutil

import pytest

import sm_excess as sx
from sm_excess.exceptions import WaitingForSites
from tests.sites.support import (
    FORMULA,
    NAMES,
    POPULATION,
    TABLE,
    assert_same_fit,
    by_hand,
    federation,
    registry,
    sites_of,
)

DATA = registry()


def fit_in(folder, model=sx.RoystonParmar, formula=FORMULA + " + site", **keywords):
    return model.from_formula(formula, sx.Federation(NAMES, folder), **POPULATION, **keywords).fit()


@pytest.fixture
def sites():
    return sites_of(DATA, life_table=TABLE)


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (sx.RoystonParmar, {"df": 5, "tvc": "agec", "tvc_df": 2, "weights": "weight"}),
        (sx.FlexibleHazard, {"baseline": "nspline", "df": 4}),
        (sx.SurvReg, {}),
    ],
)
def test_a_usual_model_takes_eight_exchanges_and_its_averages_one(model, keywords, sites, tmp_path):
    res, count = by_hand(lambda: fit_in(tmp_path, model, **keywords), sites, tmp_path)
    assert count <= 8
    direct = model.from_formula(
        res.model.formula, federation(DATA, life_table=TABLE), **POPULATION, **keywords
    )
    assert_same_fit(res, direct.fit())
    asked = {"which": ["survival", "cif"], "times": [1, 5], "by": "site"}
    assert by_hand(lambda: res.get_prediction(**asked), sites, tmp_path)[1] == 1


def test_the_centre_says_what_to_send_and_waits_for_all(sites, tmp_path):
    with pytest.raises(WaitingForSites, match="round-001-request.json to DK, FI, NO"):
        fit_in(tmp_path)
    assert [path.name for path in sites["FI"].answer(tmp_path, "FI")] == ["round-001-FI.json"]
    assert sites["FI"].answer(tmp_path, "FI") == []
    with pytest.raises(WaitingForSites) as waiting:
        fit_in(tmp_path)
    assert waiting.value.sites == ["DK", "NO"] and len(list(tmp_path.iterdir())) == 2
    with pytest.raises(ValueError, match="no request for a site called 'SE'"):
        sites["FI"].answer(tmp_path, "SE")


def test_files_may_be_carried_and_the_call_run_elsewhere(sites, tmp_path):
    centre = tmp_path / "centre"
    for day in range(10):
        try:
            res = fit_in(centre, sx.SurvReg)
            break
        except WaitingForSites as waiting:
            for name in waiting.sites:
                (inbox := tmp_path / f"{name}{day}").mkdir()
                shutil.copy(waiting.request, inbox)
                (answer,) = sites_of(DATA, life_table=TABLE)[name].answer(inbox, name)
                # A mail program may change the line endings.
                (centre / answer.name).write_bytes(answer.read_bytes().replace(b"\n", b"\r\n"))
            centre = shutil.move(centre, tmp_path / f"centre{day}")
    pooled = sx.SurvReg.from_formula(res.model.formula, DATA, life_table=TABLE, **POPULATION)
    assert_same_fit(res, pooled.fit())


def changed_number(path):
    content = json.loads(path.read_text())
    content["answers"][0]["answer"]["value"] += 1
    return json.dumps(content)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a whole exchange, and its fit."""
    folder, sites = tmp_path_factory.mktemp("finished"), sites_of(DATA, life_table=TABLE)
    return folder, by_hand(lambda: fit_in(folder, sx.SurvReg), sites, folder)[0]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.read_text()[:300],
        lambda path: "",
        lambda path: '{"answers": 1}',
        changed_number,
        lambda path: path.with_name("round-003-NO.json").read_text(),
        lambda path: path.with_name("round-002-FI.json").read_text(),
    ],
    ids=["cut short", "empty", "other JSON", "edited", "another site's", "stale"],
)
def test_a_bad_answer_is_named_and_costs_no_round(spoil, sites, finished, tmp_path):
    folder, res = finished
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "round-003-FI.json"
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    path.write_text(spoil(path))
    with pytest.raises(ValueError, match="round-003-FI.json"):
        fit_in(tmp_path, sx.SurvReg)
    assert sites["FI"].answer(tmp_path, "FI") == [path]
    assert_same_fit(fit_in(tmp_path, sx.SurvReg), res, 1e-12)
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_an_answer_from_another_folder_or_other_data_is_named(sites, tmp_path):
    one, other = tmp_path / "one", tmp_path / "other"
    by_hand(lambda: fit_in(one, sx.SurvReg), sites, one)
    with pytest.raises(WaitingForSites):
        fit_in(other, sx.SurvReg)
    shutil.copy(one / "round-001-NO.json", other)
    with pytest.raises(ValueError, match="round-001-NO.json is stale or foreign"):
        fit_in(other, sx.SurvReg)

    (one / "round-004-NO.json").unlink()
    sites_of(DATA[10:], life_table=TABLE)["NO"].answer(one, "NO")
    with pytest.raises(ValueError, match="round-004-NO.json is of other data"):
        fit_in(one, sx.SurvReg)


def test_a_damaged_request_is_named_on_both_sides(sites, tmp_path):
    with pytest.raises(WaitingForSites) as waiting:
        fit_in(tmp_path)
    waiting.value.request.write_text(waiting.value.request.read_text().replace("agec", "age"))
    for call in (lambda: fit_in(tmp_path), lambda: sites["DK"].answer(tmp_path, "DK")):
        with pytest.raises(ValueError, match="round-001-request.json"):
            call()


def test_a_refusal_reaches_the_centre_and_the_folder_stays_usable(sites, tmp_path):
    def wrong():
        return fit_in(tmp_path, formula="Surv(time, dead) ~ grade")

    with pytest.raises(WaitingForSites):
        wrong()
    for name, site in sites.items():
        with pytest.raises(ValueError, match="no column 'grade'"):
            site.answer(tmp_path, name)
    with pytest.raises(ValueError, match="DK refuses.*no column 'grade'"):
        wrong()
    assert by_hand(lambda: fit_in(tmp_path, sx.SurvReg), sites, tmp_path)[0].converged


@pytest.mark.parametrize("names", [["FI", "fi"], ["../FI"], ["request"], "FI", []])
def test_names_must_suit_files(names, tmp_path):
    with pytest.raises((TypeError, ValueError)):
        sx.Federation(names, tmp_path)


def test_one_refusal_ends_the_wait_and_is_sent_once(sites, tmp_path):
    with pytest.raises(WaitingForSites):
        fit_in(tmp_path, formula="Surv(time, dead) ~ grade")
    with pytest.raises(ValueError, match="no column 'grade'"):
        sites["FI"].answer(tmp_path, "FI")
    with pytest.raises(ValueError, match="FI refuses.*no column 'grade'"):
        fit_in(tmp_path, formula="Surv(time, dead) ~ grade")
    with pytest.raises(WaitingForSites):
        fit_in(tmp_path)
    assert [path.name for path in sites["FI"].answer(tmp_path, "FI")] == ["round-002-FI.json"]
    mended = sites_of(DATA.assign(grade=DATA["male"]), life_table=TABLE)["FI"]
    assert tmp_path / "round-001-FI.json" in mended.answer(tmp_path, "FI")
