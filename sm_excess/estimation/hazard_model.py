"""The parts of a parametric model: its hazard, and the distribution of any random effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from sm_excess.data.rows import Rows
from sm_excess.hazards.family import Family, Layout, LinearPredictor
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Input, Jet, Parameters, where
from sm_excess.numerics.quadrature import normal_rule

# Nodes and weights for the mean over a standard normal effect. With a large variance, an even grid
# is more accurate than Gauss-Hermite nodes.
MARGINAL_GRID = np.linspace(-7.2, 7.2, 49)[:, None, None]
MARGINAL_WEIGHTS = special.softmax(-0.5 * MARGINAL_GRID**2)
# Effects are clipped here: the hazard is already 0 to rounding, and its derivatives would overflow.
LEAST_EFFECT = -150.0


class Frailty:
    """The distribution of a random effect: a normal intercept, unless a subclass changes that.

    Its parameters `psi` come as numbers or as jets; the first is the log variance.
    """

    #: Each parameter's name, and that of the variance or correlation that it transforms.
    parameters: ClassVar[dict[str, str]] = {"log_frailty_var": "frailty_var"}
    dimensions = 1
    default_points = 15

    def log_density(self, u: Array, psi: Sequence[Jet]) -> Jet:
        """The log density at the effects `u`, which are (dimensions, ...)."""
        return np.exp(-psi[0]) * (-0.5 * u[0] ** 2) - 0.5 * (psi[0] + np.log(2 * np.pi))

    def marginal(self, psi: Sequence[Jet], slope_values: Array | None) -> tuple[Any, Any]:
        """Each row's effect at some nodes, and their weights, for a mean over the distribution."""
        return np.exp(0.5 * psi[0]) * MARGINAL_GRID, MARGINAL_WEIGHTS

    def is_offset_in(self, family: Family) -> bool:
        """Whether the effect adds to the family's predictor, rather than multiplying its hazard."""
        return family.effect_is_offset

    def root(self, psi: Array) -> Array:
        """A root `L` of the covariance, so that the standardised ``v = L^-1 u`` is of order 1."""
        return np.exp(psi[:1, None] / 2)

    def draw(self, psi: Array, count: int, rng: np.random.Generator) -> Array:
        """The effects of new clusters, as (dimensions, clusters)."""
        return self.root(psi) @ rng.standard_normal((self.dimensions, count))

    def log_density_derivatives(self, v: Array, root: Array) -> tuple[Array, Array]:
        """The log density's gradient in `v`, and its precision (a multiple of the identity)."""
        return -v, np.ones(v.shape[1])

    def nodes(self, mode: Array, spread: Array, points: int) -> tuple[Array, Array]:
        """Nodes (dimensions, nodes, clusters) and log weights to integrate over each cluster's `u`.

        `spread` is (clusters, dimensions, dimensions): a root of the covariance at the mode.
        """
        standard, log_weights = normal_rule(points, self.dimensions)
        nodes = mode[:, None] + np.einsum("cij,jk->ikc", spread, standard)
        log_weights = log_weights + 0.5 * (standard**2 + np.log(2 * np.pi)).sum(0)
        return nodes, log_weights[:, None] + np.linalg.slogdet(spread)[1]

    def start(self, variance: float, slope_values: Array | None) -> Array:
        """Starting values of `psi` that give the effect about this variance."""
        return np.log([variance])


class RandomIntercept(Frailty):
    """The effect of a ``ranef`` term, which adds to its formula's predictor in every family."""

    def is_offset_in(self, family: Family) -> bool:
        return not family.is_proportional


class NormalWithSlope(Frailty):
    """A normal intercept, and a slope correlated with it."""

    parameters = Frailty.parameters | {
        "log_slope_var": "slope_var",
        "atanh_frailty_corr": "frailty_corr",
    }
    dimensions = 2
    default_points = 7

    def log_density(self, u: Array, psi: Sequence[Jet]) -> Jet:
        rising, falling = np.exp(psi[2]), np.exp(-psi[2])
        cosh, sinh = 0.5 * (rising + falling), 0.5 * (rising - falling)
        first = np.exp(-0.5 * psi[0]) * u[0]
        second = np.exp(-0.5 * psi[1]) * cosh * u[1] - sinh * first
        constant = np.log(cosh) - 0.5 * (psi[0] + psi[1]) - np.log(2 * np.pi)
        return constant - 0.5 * (first * first + second * second)

    def marginal(self, psi: Sequence[Jet], slope_values: Array | None) -> tuple[Any, Any]:
        intercept, slope = np.exp(0.5 * psi[0]), np.exp(0.5 * psi[1]) * slope_values
        variance = intercept * intercept + 2 * np.tanh(psi[2]) * intercept * slope + slope * slope
        return np.sqrt(variance) * MARGINAL_GRID, MARGINAL_WEIGHTS

    def root(self, psi: Array) -> Array:
        return np.exp(psi[:2, None] / 2) * [[1, 0], [np.tanh(psi[2]), 1 / np.cosh(psi[2])]]

    def start(self, variance: float, slope_values: Array | None) -> Array:
        assert slope_values is not None
        return np.array([np.log(variance), np.log(variance / np.mean(slope_values**2) / 2), 0])


class GammaFrailty(Frailty):
    """``exp(u)`` is gamma with mean 1."""

    def is_offset_in(self, family: Family) -> bool:
        return False

    def log_density(self, u: Array, psi: Sequence[Jet]) -> Jet:
        shape = np.exp(-psi[0])
        return _log_gamma_peak(shape) - shape * _above_tangent(u[0])

    def marginal(self, psi: Sequence[Jet], slope_values: Array | None) -> tuple[Any, Any]:
        u, stretch = _straighten_gamma(MARGINAL_GRID * np.exp(psi[0].value / 2))
        weights = MARGINAL_WEIGHTS * stretch
        # The nodes stay put, and their weights follow the variance.
        log_density = self.log_density(u[None], psi)
        following = np.exp(log_density - log_density.value)
        return np.maximum(u, LEAST_EFFECT), following * (weights / weights.sum())

    def draw(self, psi: Array, count: int, rng: np.random.Generator) -> Array:
        variance = np.exp(psi[0])
        return np.log(rng.gamma(1 / variance, variance, (1, count)) + np.exp(LEAST_EFFECT))

    def log_density_derivatives(self, v: Array, root: Array) -> tuple[Array, Array]:
        return -np.expm1(root * v) / root, np.exp(root * v)[0]

    def nodes(self, mode: Array, spread: Array, points: int) -> tuple[Array, Array]:
        """Nodes that are exact for a gamma posterior, which it is without background mortality."""
        standard, log_weights = normal_rule(points)
        shape = spread[:, 0, 0] ** -2
        shift, stretch = _straighten_gamma(standard.T * spread[:, 0, 0])
        weights = np.exp(log_weights)[:, None] * stretch
        log_weights = np.log(weights / weights.sum(0)) + 0.5 * standard.T**2
        return mode[:, None] + shift, log_weights - _log_gamma_peak(Jet(shape)).value


def _above_tangent(x: Array) -> Array:
    """``exp(x) - 1 - x`` without cancellation."""
    series = x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return np.where(abs(x) < 0.01, series, np.expm1(x) - x)


def _log_gamma_peak(shape: Jet) -> Jet:
    """The log density at 0 of the log of a gamma variable with mean 1."""
    direct = shape * (np.log(shape) - 1) - special.gammaln(shape)
    r = 1 / shape
    stirling = 0.5 * np.log(shape / (2 * np.pi)) - r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))
    return where(shape.value < 50, direct, stirling)


def _straighten_gamma(y: Array) -> tuple[Array, Array]:
    """The solution `x` of ``exp(x) - 1 - x = y^2 / 2`` that has the sign of `y`, and ``dx / dy``.

    Under this change of variable, the kernel of a log-gamma density in `x` is a normal one in `y`.
    """
    series = y * (1 - y * (1 / 6 - y * (1 / 36 - y / 270)))
    upper_tail, lower_tail = np.log1p(abs(y) + y * y / 2), -1 - y * y / 2
    # Newton's method, from whichever of those approximations holds.
    x = np.where(y > 1.5, upper_tail, np.where(y < -1.5, lower_tail, series))
    is_small = abs(y) < 1e-4
    for _ in range(5):
        x = np.where(is_small, x, x - (_above_tangent(x) - y * y / 2) / np.expm1(x))
    return x, np.where(is_small, 1 - y / 3 + y * y / 12, y / np.expm1(x))


class HazardModel:
    """The `family` of an (excess) hazard, and two optional parts.

    `background` is the linear predictor of the log of an estimated factor on the population's
    hazard. `frailty` is the distribution of a random effect.
    """

    def __init__(
        self, family: Family, background: LinearPredictor | None, frailty: Frailty | None
    ) -> None:
        self.family, self.background, self.frailty = family, background, frailty
        self.layout = Layout()
        #: The positions of each part's parameters. A part that the model lacks has none.
        self.of_hazard = self.layout.extend(family.layout)
        self.of_background = self.layout.extend(background.layout if background else Layout())
        for name in frailty.parameters if frailty else ():
            self.layout.add(name, [name])
        self.of_frailty = slice(self.of_background.stop, len(self.layout.names))

    def background_input(self, rows: Rows) -> Input | None:
        """The log of the factor on the population's hazard, if the model has one."""
        if self.background is None:
            return None
        return Input(self.of_background, self.background.design(rows, rows.time))

    def background_factor(self, rows: Rows, params: Array) -> Array | float:
        """Each row's factor on the population's hazard."""
        source = self.background_input(rows)
        return 1.0 if source is None else np.exp(Parameters(params).linear(source).value)
