"""The parts of a parametric model, and the block of parameters that belongs to each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_excess.data.rows import Rows
from sm_excess.estimation.frailty_distributions import Frailty
from sm_excess.hazards.family import Family
from sm_excess.hazards.predictors import Layout, LinearPredictor
from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Input, Parameters


@dataclass(frozen=True)
class Blocks:
    """The positions of each part's parameters. A part that the model lacks has none."""

    hazard: slice
    background: slice
    frailty: slice


class HazardModel:
    """The `family` of an (excess) hazard, and two optional parts.

    `background` is the linear predictor of the log of an estimated factor on the population's
    hazard. `frailty` is the distribution of a random effect.
    """

    def __init__(
        self, family: Family, background: LinearPredictor | None, frailty: Frailty | None
    ) -> None:
        self.family, self.background, self.frailty = family, background, frailty
        variances = Layout()
        for name in frailty.names if frailty else ():
            variances.add(name, [name])
        self.layout = Layout()
        self.blocks = Blocks(
            hazard=self.layout.extend(family.layout),
            background=self.layout.extend(background.layout if background else Layout()),
            frailty=self.layout.extend(variances),
        )

    def background_input(self, rows: Rows) -> Input | None:
        """The log of the factor on the population's hazard, if the model has one."""
        if self.background is None:
            return None
        return Input(self.blocks.background, self.background.design(rows, rows.time))

    def background_factor(self, rows: Rows, params: Array) -> Array | float:
        """Each row's factor on the population's hazard."""
        source = self.background_input(rows)
        return 1.0 if source is None else np.exp(Parameters(params).linear(source).value)
