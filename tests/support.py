"""Data and checks that several test files use."""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sm_excess as sx

TESTS = Path(__file__).parent
ROOT = TESTS.parent


def outside_path(name):
    folder = os.environ.get("SM_EXCESS_OUTSIDE_DATA")
    if not folder:
        pytest.skip(f"{name} may not be redistributed; set SM_EXCESS_OUTSIDE_DATA to its folder")
    return Path(folder) / name


def read_data(name):
    """`own/registry`, `public/gbsg` or `outside/colon`."""
    kind, stem = name.split("/")
    if kind == "outside":
        return pd.read_csv(outside_path(f"{stem}.csv"))
    if stem == "mgus2_states":
        return mgus2_stays()
    folder = TESTS / "cohorts" if kind == "own" else Path(sx.datasets.__file__).parent / "data"
    return _read_once(folder / f"{stem}.csv").copy()


_read_once = cache(pd.read_csv)


def mgus2_stays():
    """A row for each stay, in years."""
    events = {"pcm": ("ptime", "pstat"), "dead": ("futime", "death")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sx.exceptions.ZeroTimeWarning)
        return sx.state_rows(sx.datasets.load_mgus2(), "mgus", events).eval(
            "start = start / 12\nstop = stop / 12"
        )


def constant_table(rate):
    """The same rate at every age, in every year."""
    frame = pd.DataFrame({"age": ["0", "100+"], "rate": rate})
    return sx.LifeTable.from_frame(frame, year=None)


def differences(function, point, steps):
    """Central differences along each coordinate, as (coordinates, ...)."""
    point = np.asarray(point, dtype=float)
    moves = np.diag(np.broadcast_to(steps, point.shape))
    slopes = [np.subtract(function(point + m), function(point - m)) / (2 * m.sum()) for m in moves]
    return np.array(slopes)


def one_sided_differences(function, point, steps):
    """Likewise, in half the evaluations. The steps must be much smaller."""
    point = np.asarray(point, dtype=float)
    moves, start = np.diag(np.broadcast_to(steps, point.shape)), function(point)
    return np.array([np.subtract(function(point + move), start) / move.sum() for move in moves])


def numerical_errors(res, *args, **options):
    """The delta method's errors of `res.predict(*args, **options)`, from differences.

    The steps are along the principal axes of the covariance, so their squares add.
    """
    params, errors = res.params.to_numpy(), res.bse.to_numpy()
    values, vectors = np.linalg.eigh(res.cov_params().to_numpy() / np.outer(errors, errors))
    root = errors[:, None] * vectors * np.sqrt(values.clip(min=0))

    def predict(move):
        return np.ravel(res.model.predict(params + root @ move, *args, **options))

    return np.linalg.norm(one_sided_differences(predict, np.zeros(len(params)), 1e-6), axis=0)


def assert_same_fit(one, other, rtol=1e-6):
    """The same estimates, to `rtol` of a standard error, and the same errors and likelihood."""
    np.testing.assert_allclose(
        (one.params.to_numpy() - other.params.to_numpy()) / one.bse.to_numpy(), 0, atol=rtol
    )
    np.testing.assert_allclose(one.bse.to_numpy(), other.bse.to_numpy(), rtol=rtol)
    np.testing.assert_allclose(one.llf, other.llf, rtol=1e-9)


def assert_derivatives(res, rtol=1e-5):
    """The analytic score and Hessian against differences, away from the maximum.

    Both are compared in units of the information's diagonal, along two random directions. These
    move every parameter by a unit or more, so that an error in any one entry shows in full.
    """
    model, rng, size = res.model, np.random.default_rng(0), (2, len(res.params))
    unit = 1 / np.sqrt(np.abs(np.diag(model.hessian(res.params))) + 1)
    point = res.params.to_numpy() + 0.2 * unit * np.cos(np.arange(len(unit)))
    directions = unit * rng.uniform(1, 2, size) * rng.choice([-1, 1], size)

    def slopes(function):
        return differences(lambda move: function(point + move @ directions), [0, 0], 2e-4)

    np.testing.assert_allclose(directions @ model.score(point), slopes(model.loglike), atol=rtol)
    found = directions @ model.hessian(point)
    np.testing.assert_allclose(found * unit, slopes(model.score) * unit, atol=rtol)
