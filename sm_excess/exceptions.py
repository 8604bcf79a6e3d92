"""The package's warnings. Each kind has a class to filter on, and a `code` that never changes.

Those about a fit are statsmodels' `ConvergenceWarning`, and their codes are kept on the results as
`warning_codes`. Those about the data or a request are its `ValueWarning`.
"""

from __future__ import annotations

from pathlib import Path
from typing import ClassVar

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

#: How a fit's note starts if the data say nothing of cure. Its cure quantities are then NaN.
#: Saved fits hold these words, so changing them needs an upgrade.
NO_CURE = "The data cannot identify cure"
CURE_AT_BOUNDARY = NO_CURE + ": the cure fraction is at its boundary, {}."


class FitWarning(ConvergenceWarning):
    """A fact about a fit."""

    code: ClassVar[str] = "fit"


class NotConvergedWarning(FitWarning):
    """The search did not reach a maximum."""

    code = "not_converged"


class InfiniteEstimateWarning(FitWarning):
    """A coefficient is infinite, or not identified."""

    code = "infinite_estimate"


class NoExcessDeathsWarning(FitWarning):
    """The cohort dies no faster than the population."""

    code = "no_excess_deaths"


class NegativeHazardWarning(FitWarning):
    """The fitted survival curve rises."""

    code = "negative_hazard"


class CureNotIdentifiedWarning(FitWarning):
    """The data do not show cure, or the time at which it is reached."""

    code = "cure_not_identified"


class VarianceAtBoundaryWarning(FitWarning):
    """A random effect's variance is 0, or its correlation is 1 or -1."""

    code = "variance_at_boundary"


class QuadratureWarning(FitWarning):
    """The integral over a random effect is not accurate."""

    code = "quadrature"


class TimeUnitWarning(FitWarning):
    """The follow-up is too long to be in the unit that `time_unit` names."""

    code = "time_unit"


class InputWarning(ValueWarning):
    """A fact about the data or a request, beside a right number or a NaN."""

    code: ClassVar[str] = "input"


class FormulaWarning(InputWarning):
    """A saved formula calls a function whose code is not saved."""

    code = "formula"


class ZeroTimeWarning(InputWarning):
    """Events at time 0 were moved."""

    code = "zero_time"


class DelayedEntryWarning(InputWarning):
    """Nobody was at risk for a time, so survival across it is NaN."""

    code = "delayed_entry"


class ExtrapolationWarning(InputWarning):
    """A time, an age or a year lies beyond the follow-up, the spline or the life table."""

    code = "extrapolation"


class NewRowsWarning(InputWarning):
    """Some rows are incomplete, or have a level that the fit has not seen."""

    code = "new_rows"


class UndefinedEstimateWarning(InputWarning):
    """An estimate, its interval or a test does not exist, and is NaN."""

    code = "undefined_estimate"


class ComparisonWarning(InputWarning):
    """Fits whose likelihoods do not compare, and which are therefore not ranked."""

    code = "comparison"


class FailedFitsWarning(InputWarning):
    """Some groups or replicates could not be fitted, or gave warnings."""

    code = "failed_fits"


class PrivacyWarning(InputWarning):
    """A variable that may hold patients' data is left out of a file."""

    code = "privacy"


class WaitingForSites(Exception):
    """A call across sites needs answers that its folder lacks. Run it again once they are there.

    `request` is the file to send, and `sites` names those that have yet to answer it.
    """

    def __init__(self, request: Path, answers: dict[str, Path]) -> None:
        super().__init__(request, answers)
        self.request, self.sites, self._answers = request, list(answers), answers

    def __str__(self) -> str:
        return (
            f"Send {self.request} to {', '.join(self.sites)}. Each runs site.answer(folder, name). "
            f"Put {', '.join(path.name for path in self._answers.values())} in the same folder, "
            "and run this call again."
        )
