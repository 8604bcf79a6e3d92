"""Integrals of curves, and the times at which they cross a level, for all rows at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sm_excess.numerics.arrays import Array, align
from sm_excess.numerics.jet import Jet, where
from sm_excess.numerics.quadrature import panel_nodes
from sm_excess.prediction.curves import CurveOptions, Curves

_POINTS = 6
# Panels shrink towards the start, where a hazard may be infinite.
_PANEL_SHARES = np.concatenate([[0], 2.0 ** np.arange(-22, -4), np.arange(1, 17) / 16])
INTEGRAL_POINTS = _POINTS * len(_PANEL_SHARES)

# Where to look for a first crossing, in units of the longest follow-up.
_NEAR = np.concatenate([np.geomspace(1e-9, 1 / 48, 8), np.arange(1, 25) / 24])
_FAR = np.geomspace(1.25, 1e9, 32)
CROSSING_POINTS = len(_NEAR)


def integrate(
    curve: Callable[[Array], Jet], options: CurveOptions, time: Array, kinks: Array | None = None
) -> Jet:
    """The integral from the landmark to each time. No panel straddles a knot or one of `kinks`."""
    start, end = options.given, time.max(axis=0, keepdims=True)
    parts = [time, start + (end - start) * _PANEL_SHARES[:, None], options.family.breaks[:, None]]
    parts += [] if kinks is None else [kinks]
    width = max(part.shape[1] for part in parts)
    edges = np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])
    edges = np.clip(edges, start, end)
    order = np.argsort(edges, axis=0)
    nodes, weights = panel_nodes(np.take_along_axis(edges, order, axis=0), _POINTS)
    ranks = np.argsort(order, axis=0)[: len(time)]

    def accumulate(values: Array) -> Array:
        by_panel = values.reshape(*values.shape[:-2], *nodes.shape[:2], values.shape[-1])
        areas = np.einsum(
            "...pkn,pkn->...pn", by_panel, np.broadcast_to(weights, by_panel.shape[-3:])
        )
        sums = np.concatenate([np.zeros_like(areas[..., :1, :]), areas.cumsum(axis=-2)], axis=-2)
        return np.take_along_axis(sums, align(ranks[None], sums.ndim)[0], axis=-2)

    return curve(nodes.reshape(-1, width)).transformed(accumulate)


def first_crossing(curves: Curves, level: Jet) -> Jet:
    """When the cumulative hazard first reaches `level`: the landmark at the earliest, or inf."""
    plain, start = curves.without_derivatives(), curves.options.given
    lower, upper = _bracket(plain, level.value)
    found, at_once = np.isfinite(upper), level.value <= 0
    solvable = found & ~at_once
    upper = np.where(solvable, upper, lower + curves.options.longest)
    time = (lower + upper) / 2
    for _ in range(200):
        excess = plain.cumhaz(time).value - level.value
        lower, upper = np.where(excess < 0, time, lower), np.where(excess < 0, upper, time)
        slope = plain.hazard(time).value
        newton = time - excess / slope
        following = np.where((newton >= lower) & (newton <= upper), newton, (lower + upper) / 2)
        moving = solvable & (abs(following - time) > 1e-11 * time)
        if not moving.any():
            break
        time = np.where(moving, following, time)
    # One Newton step on jets carries the implicit derivative -(dH/dparams) / (dH/dt).
    crossing = time - (curves.cumhaz(time) - level - excess) / slope
    undefined = np.where(np.isnan(excess), np.nan, np.inf)
    return where(solvable, crossing, np.where(at_once, start, undefined))


def _bracket(curves: Curves, level: Array) -> tuple[Array, Array]:
    """The grid times on both sides of the first crossing; the later is inf if there is none."""
    options = curves.options
    grid, reached = np.array([options.given]), []
    for shares in (_NEAR, _FAR):
        times = options.given + options.longest * shares
        grid = np.concatenate([grid, times])
        reached.append(curves.cumhaz(times[:, None]).value >= level)
        found = np.concatenate(reached).any(axis=0, keepdims=True)
        if found.all():
            break
    first = np.concatenate(reached).argmax(axis=0, keepdims=True)
    return grid[first], np.where(found, grid[first + 1], np.inf)
