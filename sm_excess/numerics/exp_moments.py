"""The sums over the panels' nodes that give each row's integral, and its first two derivatives.

With ``f_i(t) = exp(z_i' C B(t))``, the *moments* of row `i` are the integrals up to its time of
`f_i`, of ``f_i B_k`` and of ``f_i B_k B_l``. Its derivatives in `C` are those times its `z`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_excess.numerics.arrays import Array, combine, inner
from sm_excess.numerics.exp_panels import Exponent, SortedPanels


@dataclass(frozen=True)
class Moments:
    """The moments of the sorted rows, each divided by ``exp`` of the row's `Panels.log_scale`.

    `first` is (1 + functions, rows): the integral of `f_i`, and if derivatives are wanted, of each
    ``f_i B_k``. The second moments are only ever needed in sums over the rows: `second` takes a
    weight for each row, and gives (pairs of modifiers, pairs of functions).
    """

    first: Array
    second: Callable[[Array], Array]


def shared_moments(
    panels: SortedPanels, coefficients: Array, exponent: Exponent, order: int
) -> Moments:
    """The moments where all rows have one integrand, which is then evaluated only once."""
    fine, peaks = panels.fine, exponent.peaks
    logs = combine(panels.z[:, 0] @ coefficients, panels.values[..., fine])
    weighted = (
        np.exp(np.where(exponent.is_steep, exponent.means, logs) - peaks) * panels.weights[:, fine]
    )
    terms = _factors(panels, order)[..., fine] * weighted
    # Entry (q, p) brings panel q to the scale of a later panel p.
    rescale = np.exp(np.minimum(peaks - peaks.T, 0))
    # A matrix product would spread one panel's NaN to the rows that end before that panel.
    passed = np.sum(terms.sum(axis=2, keepdims=True) * rescale, axis=1, where=panels.is_before)

    first = np.empty((len(terms), len(panels.time)))
    for ending in panels.endings:
        in_last = combine(terms[:, ending.panel], ending.shares)
        np.add(in_last, passed[:, ending.panel, None], out=first[:, ending.rows])

    def second(weights: Array) -> Array:
        at_nodes, weight_ending = np.zeros(weighted.shape), np.zeros(len(panels))
        for ending in panels.endings:
            at_nodes[ending.panel] = ending.shares @ weights[ending.rows]
            weight_ending[ending.panel] = weights[ending.rows].sum()
        at_nodes += ((rescale * panels.is_before) @ weight_ending)[:, None]
        sums = (panels.function_pairs[..., fine] * (at_nodes * weighted)).sum(axis=(1, 2))
        return panels.modifier_pairs * sums

    return Moments(first, second)


def own_moments(
    panels: SortedPanels, coefficients: Array, exponent: Exponent, order: int
) -> Moments:
    """The moments where each row has its own integrand, at the nodes on the way to its time."""
    logs = combine(coefficients, panels.values)
    factors = _factors(panels, order) * panels.weights
    first = np.empty((len(factors), len(panels.time)))
    kept_integrands = []
    for ending in panels.endings:
        rows, on, nodes = ending.rows, ending.node_panels, ending.nodes
        integrands = combine(logs[:, on, nodes].T, panels.sorted_z[:, rows])
        if not exponent.is_moderate:
            np.copyto(integrands, exponent.means[on, rows], where=exponent.is_steep[on, rows])
            integrands -= exponent.peaks[ending.panel, rows]
        np.exp(integrands, out=integrands)
        integrands[-len(ending.shares) :] *= ending.shares
        first[:, rows] = combine(factors[:, on, nodes], integrands)
        if order == 2:
            kept_integrands.append(integrands)

    def second(weights: Array) -> Array:
        at_nodes = panels.function_pairs * panels.weights
        total = np.zeros((len(panels.modifier_pairs), len(at_nodes)))
        for ending, integrands in zip(panels.endings, kept_integrands, strict=True):
            of_rows, own_weights = panels.modifier_pairs[:, ending.rows], weights[ending.rows]
            of_nodes = at_nodes[:, ending.node_panels, ending.nodes]
            # The side with fewer pairs is the cheaper to multiply by the integrands and weights.
            if len(of_nodes) < len(of_rows):
                total += inner(of_rows, combine(of_nodes, integrands) * own_weights)
            else:
                total += inner(of_rows * own_weights, integrands) @ of_nodes.T
        return total

    return Moments(first, second)


def _factors(panels: SortedPanels, order: int) -> Array:
    """What multiplies the integrand in `Moments.first`, at the nodes."""
    ones = np.ones((1, *panels.weights.shape))
    return np.concatenate([ones, panels.values]) if order else ones
