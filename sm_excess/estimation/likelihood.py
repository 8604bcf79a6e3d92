"""What estimation needs of a log-likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod

from sm_excess.numerics.arrays import Array
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.newton import Evaluation
from sm_excess.numerics.whitening import Whitening


class Likelihood(ABC):
    """A log-likelihood in the working coordinates of its `whitening`."""

    whitening: Whitening
    #: The size of one observation's weight.
    scale: float
    #: Whether the first maximum found may well not be the highest.
    is_multimodal: bool = False

    @abstractmethod
    def evaluate(self, point: Array, order: int = 2) -> Evaluation:
        """The value, and derivatives up to `order`."""

    def is_degenerate(self, point: Array) -> bool:
        """Whether the family's parameters have lost their meaning there."""
        return False


class RowLikelihood(Likelihood):
    """A log-likelihood that is a sum over the rows. A penalised one is not."""

    @abstractmethod
    def per_row(self, point: Array, order: int) -> Jet:
        """Each row's weighted contribution."""
