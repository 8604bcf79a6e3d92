"""Links between a linear predictor `eta` and the cumulative hazard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    """A link: the function `cumhaz` of `eta`, its derivative `slope`, and its inverse `eta`.

    All three work on jets. `ratio` says what ``exp`` of a coefficient is, if it is a ratio.
    """

    description: str
    ratio: str | None
    cumhaz: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    eta: Callable[[Any], Any]


def aranda_ordaz(theta: float, description: str = "", ratio: str | None = None) -> Link:
    """The link ``eta = log((S^-theta - 1) / theta)``.

    It gives proportional odds at ``theta = 1``, and proportional hazards as `theta` nears 0.
    """
    shift = np.log(theta)
    return Link(
        description or f"Aranda-Ordaz, theta {theta:g}",
        ratio,
        cumhaz=lambda eta: special.log_expit(-shift - eta) / -theta,
        slope=lambda eta: special.expit(eta + shift) / theta,
        eta=lambda cumhaz: theta * cumhaz + np.log(-np.expm1(-theta * cumhaz)) - shift,
    )


IDENTITY = Link("additive hazards", None, lambda eta: eta, lambda eta: 1.0, lambda cumhaz: cumhaz)
HAZARDS = Link("proportional hazards", "hazard ratio", np.exp, np.exp, np.log)
ODDS = aranda_ordaz(1.0, "proportional odds", "odds ratio")
PROBIT = Link(
    "probit",
    None,
    cumhaz=lambda eta: -special.log_ndtr(-eta),
    slope=lambda eta: np.exp(-0.5 * eta * eta - special.log_ndtr(-eta)) / np.sqrt(2 * np.pi),
    eta=lambda cumhaz: -special.ndtri_exp(-cumhaz),
)
