"""Several regression models of the same people as one model, and its results.

The parts share no parameter, so their log-likelihoods add and each is fitted alone. What makes
them one model is a covariance that spans them, and predictions that need them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from sm_excess.core.model import FitKeywords, OwnResults
from sm_excess.core.regression import Ratios, RegressionModel, RegressionResults
from sm_excess.data.rows import Rows
from sm_excess.estimation.covariance import Units
from sm_excess.estimation.fit import CovType, Estimate, Fit, Note
from sm_excess.estimation.penalized import corrected
from sm_excess.estimation.profile import Profile
from sm_excess.estimation.search import Search
from sm_excess.numerics.arrays import Array, Codes, Floats, Mask, compacted
from sm_excess.numerics.newton import Evaluation

Item = TypeVar("Item")


def joined(parts: Iterable[Mapping[str, Item]]) -> dict[str, Item]:
    """The formulas or designs of all the parts in one dict, under keys that tell them apart."""
    return {
        _joint_key(position, key): item
        for position, items in enumerate(parts)
        for key, item in items.items()
    }


def of_part(joint: Mapping[str, Item], position: int, keys: Iterable[str]) -> dict[str, Item]:
    """One part's items among the `joined` ones, under its own keys."""
    names = {key: _joint_key(position, key) for key in keys}
    return {key: joint[name] for key, name in names.items() if name in joint}


def _joint_key(position: int, key: str) -> str:
    # The first part keeps its keys, so that the joint model has a "main" design too.
    return f"{key} {position}" if position else key


def placed(values: Array, at: Codes | None, count: int, among: Array | None = None) -> Array:
    """Some rows' values, along the last axis, among `count` rows. The others are `among`, or 0."""
    if at is None:
        return values
    whole = np.zeros((*values.shape[:-1], count), values.dtype) if among is None else among
    whole[..., at] = values
    return whole


@contextmanager
def naming_errors(label: str) -> Iterator[None]:
    """Begin an error's message with a part's `label`, since the part does not know its own."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (f"{label}: {error}",)
        raise


@dataclass(frozen=True)
class Part:
    """One of the models within a joint model."""

    model: RegressionModel[Any]
    #: From the joint model's rows, the rows as this model sees them.
    own_rows: Callable[[Rows], Rows]
    #: The positions of its fitted rows among the joint model's; None if it has them all.
    positions: Codes | None
    #: What begins its parameters' names, its errors and warnings, and its headings in a plot.
    prefix: str
    label: str
    heading: str

    def among_all(self, own: Estimate, count: int) -> Estimate:
        """Its estimate, with scores and shares for all the joint model's rows."""
        at, scores, share = self.positions, own.scores, own.share
        if at is None or scores is None or share is None:
            return own
        return replace(
            own, scores=lambda: placed(scores(), at, count), share=lambda rows: share(rows[at])
        )


class JointModel(RegressionModel[OwnResults]):
    """A model whose parameters are those of its `_parts` in turn."""

    def loglike(self, params: ArrayLike) -> float:
        """The sum of the parts' log-likelihoods, without any penalty."""
        return sum(model.loglike(own) for model, own in self._split(params))

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        return np.concatenate([model.score(own) for model, own in self._split(params)])

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`, which are 0 between parts."""
        return linalg.block_diag(*(model.hessian(own) for model, own in self._split(params)))

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Each row's share of `loglike`."""
        values, count = self._as_params(params), len(self._rows)
        each = (
            placed(p.model.loglikeobs(values[own]), p.positions, count) for p, own in self._parts
        )
        return np.sum(list(each), axis=0)

    def score_obs(self, params: ArrayLike) -> Array:  # type: ignore[override]
        """Each row's share of `score`, as (rows, parameters)."""
        values, count = self._as_params(params), len(self._rows)
        each = (
            placed(p.model.score_obs(values[own]).T, p.positions, count) for p, own in self._parts
        )
        return np.vstack(list(each)).T

    def _build_parts(self) -> Iterator[Part]:
        """The parts, from the specification and over the sample."""
        raise NotImplementedError

    @cached_property
    def _parts(self) -> list[tuple[Part, slice]]:
        """Each part, with the positions of its parameters."""
        parts = list(self._build_parts())
        edges = accumulate((len(part.model.exog_names) for part in parts), initial=0)
        return [(part, slice(*ends)) for part, ends in zip(parts, pairwise(edges), strict=True)]

    def _split(self, params: ArrayLike) -> list[tuple[RegressionModel[Any], Floats]]:
        values = self._as_params(params)
        return [(part.model, values[block]) for part, block in self._parts]

    def _searches(self, search: Search) -> Iterator[tuple[Part, Search]]:
        """Each part's search. A callback gets all the parameters, with NaN for the later parts."""
        reached = np.full(len(self.exog_names), np.nan)
        for part, block in self._parts:

            def report(own: Array, block: slice = block) -> None:
                reached[block] = own
                if search.callback:
                    search.callback(reached.copy())

            start = None if search.start is None else search.start[block]
            yield part, replace(search, start=start, callback=search.callback and report)

    def _parameter_names(self) -> list[str]:
        return [part.prefix + name for part, _ in self._parts for name in part.model.exog_names]

    def _refuse_collinear(self) -> None:
        for part, _ in self._parts:
            with naming_errors(part.label):
                part.model._refuse_collinear()

    def _estimate(self, search: Search) -> Estimate:
        estimates = {}
        for part, own in self._searches(search):
            with naming_errors(part.label):
                estimate = part.model._estimate_with_reason(own)
            estimates[part.label] = part.among_all(estimate, len(self._rows))
        return _stacked(estimates)

    @property
    def _cov_types(self) -> tuple[CovType, ...]:  # type: ignore[override]
        """The parts' types, with "corrected" as the default if it is that of any part."""
        each = (part.model._cov_types for part, _ in self._parts)
        return max(each, key=lambda kinds: kinds[0] == "corrected")

    def _with_covariance(self, estimate: Estimate, units: Units, asked: FitKeywords) -> Fit:
        """The joint fit. Each part's own fit gets its block of the joint covariance."""
        if asked.cov_type == "corrected":
            usual = self._with_covariance(estimate, units, replace(asked, cov_type="nonrobust"))
            pairs = zip(self._parts, estimate.parts, strict=True)
            roots = [part.model._correction_root(own.fit) for (part, _), own in pairs]
            parts = list(map(corrected, usual.parts, roots))
            return corrected(replace(usual, parts=parts), linalg.block_diag(*roots))
        joint, fits = super()._with_covariance(estimate, units, asked), []
        for (part, block), own in zip(self._parts, estimate.parts, strict=True):
            fit = part.model._with_covariance(own, units, asked)
            if fit.covariance.correction != joint.covariance.correction:
                # A sandwich's small-sample factor counts the parameters of all the parts.
                covariance = replace(fit.covariance, correction=joint.covariance.correction)
                fit = replace(fit, cov_root=joint.cov_root[block], covariance=covariance)
            fits.append(replace(fit, warnings=[Note.of(warning) for warning in own.warnings]))
        return replace(joint, parts=fits)

    def _refit(self, rows: Rows, search: Search) -> Array | None:
        found = []
        for part, own in self._searches(search):
            own_rows = part.own_rows(rows)
            # Without events its hazard is 0 and has no coefficients. The other parts still count.
            params: Array | None = np.full(len(part.model.exog_names), np.nan)
            if own_rows.event.any():
                params = part.model._refit(own_rows, own)
            if params is None:
                return None
            found.append(params)
        return np.concatenate(found)


def _stacked(labelled: Mapping[str, Estimate]) -> Estimate:
    """The parts' estimates in turn. Each one's notes and warnings begin with its label.

    Their scores are stacked by row, which the covariance then sums by person or by cluster.
    """
    parts = list(labelled.values())
    fits = [part.fit for part in parts]
    starts = accumulate((len(fit.params) for fit in fits), initial=0)
    joint = Fit(
        params=np.concatenate([fit.params for fit in fits]),
        cov_root=linalg.block_diag(*(fit.cov_root for fit in fits)),
        llf=sum(fit.llf for fit in fits),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        notes=[f"{label}: {note}" for label, own in labelled.items() for note in own.fit.notes],
        infinite=[
            start + at for fit, start in zip(fits, starts, strict=False) for at in fit.infinite
        ],
        flat=linalg.block_diag(*(fit.flat_directions for fit in fits)),
        parts=fits,
    )

    def share(rows: Mask) -> Evaluation:
        shares = [part.share(rows) for part in parts if part.share]
        return Evaluation(
            sum(own.value for own in shares),
            np.concatenate([own.gradient for own in shares]),
            linalg.block_diag(*(own.hessian for own in shares)),
        )

    return Estimate(
        fit=joint,
        warnings=[
            type(warning)(f"{label}: {warning}")
            for label, own in labelled.items()
            for warning in own.warnings
        ],
        inverse_root=linalg.block_diag(*(part.inverse_root for part in parts)),
        scores=lambda: np.vstack([part.scores() for part in parts if part.scores]),
        effects_root=linalg.block_diag(*(part.effects_root for part in parts)),
        share=share,
        parts=parts,
    )


class JointResults(RegressionResults):
    """The results of a `JointModel`, which hold each part's own results."""

    model: JointModel[Any]

    def __init__(self, model: JointModel[Any], fit: Fit, clusters: Codes | None) -> None:
        super().__init__(model, fit, clusters)
        self._parts: list[tuple[Part, RegressionResults]] = []
        for (part, _), own in zip(model._parts, fit.parts, strict=True):
            at = part.positions
            among = clusters if clusters is None or at is None else compacted(clusters[at])
            self._parts.append((part, part.model._results(replace(own, method=fit.method), among)))

    def _criterion_terms(self) -> tuple[float, float]:
        llf, size = np.sum([own._criterion_terms() for _, own in self._parts], axis=0)
        return float(llf), float(size)

    def _profiles(self) -> list[Profile]:
        positions = np.eye(len(self._estimates.params))
        return [
            replace(one, position=block.start + one.position, moves=one.moves @ positions[block])
            for (_, own), (_, block) in zip(self._parts, self.model._parts, strict=True)
            for one in own._fit.profiles
        ]

    def _fit_without_data(self) -> Fit:
        fits = [own._fit_without_data() for _, own in self._parts]
        # The parts have set the effects of withheld ``ranef`` levels back to their priors.
        is_withheld = (np.concatenate([fit.params for fit in fits]) == 0) & (self._fit.params != 0)
        spread = np.concatenate([np.linalg.norm(fit.cov_root, axis=1) for fit in fits])
        return replace(self._fit, parts=fits).with_priors(is_withheld, spread)

    def _terms(self) -> dict[str, list[int]]:
        return {
            part.prefix + name: [block.start + at for at in positions]
            for (part, own), (_, block) in zip(self._parts, self.model._parts, strict=True)
            for name, positions in own._terms().items()
        }

    def _ratios(self) -> Ratios:
        each = [(part.prefix, own._ratios()) for part, own in self._parts]
        labels = dict.fromkeys(ratios.label for _, ratios in each if ratios.names)
        names = [prefix + name for prefix, ratios in each for name in ratios.names]
        return Ratios(" or ".join(labels) or "ratio", names)
