"""The uncertainty of a target's estimates: errors, bands, draws and their joint covariance."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sm_excess.data.specification import Sample, Specification
from sm_excess.estimation.covariance import degrees_between
from sm_excess.exceptions import UndefinedEstimateWarning
from sm_excess.messages import counted, warn
from sm_excess.numerics.arrays import (
    Array,
    Codes,
    as_generator,
    combine,
    inner,
    quietly,
    row_blocks,
    triangular_factor,
)
from sm_excess.numerics.jet import Jet
from sm_excess.numerics.quadratic_forms import covariance_root
from sm_excess.numerics.skeleton import all_curves
from sm_excess.prediction.estimands import (
    MOST_EVALUATED,
    MOST_VALUES,
    Deviations,
    Estimand,
    Influences,
    Target,
)
from sm_excess.prediction.estimates import NATURAL, Estimates, Scale
from sm_excess.prediction.request import Request
from sm_excess.prediction.special_limits import special_limits

#: The most estimates whose joint covariance is kept, and the most numbers that it may take to find.
_MOST_JOINT, _MOST_JOINT_WORK = 2_000, 50_000_000
# How many rows' deviations at single times, and how many of a band's draws, are held at once.
_DEVIATION_BLOCK, _BAND_BLOCK = 4_000_000, 1_000_000


class _Piece(NamedTuple):
    """Some columns of a target. For a band each has `maxima`, and for a covariance its roots."""

    values: Array
    errors: Array
    df: Array | None
    maxima: list[Array]
    roots: list[Array]
    deviations: list[tuple[Codes, Array]]


def measure(
    request: Request, target: Target, influences: Influences | None, is_joint: bool = False
) -> Estimates:
    """The estimates, with the kind of interval that the request asks for; no errors without
    `influences`. If `is_joint` they have their covariance too, unless it is too big.
    """
    estimand, keywords = request.estimand, request.keywords

    def labelled(values: Array, errors: Array, df: Array | None = None) -> Estimates:
        return Estimates(values, errors, NATURAL, None, request.times, request.caption, df=df)

    if influences is None or not target.width:
        values = target.values(estimand)
        return labelled(values, np.broadcast_to(np.nan, values.shape))
    influences = as_asked(influences, request)
    if keywords.interval == "simulation":
        values, draws = target.values(estimand), _draws(request, target, influences)
        covariance = influences.fit.covariance
        df = None if covariance.df is None else np.full(values.shape, float(covariance.df))
        if covariance.between is not None:
            df = _errors(request, target, estimand, influences)[2]
        return replace(labelled(values, _spread_of(draws, values), df), draws=draws)

    is_band, times = keywords.interval == "simultaneous", len(target.time)
    work = estimand.root_size(times, influences)
    if keywords.is_unconditional:
        rows = influences.count if influences.is_of_influences else target.members / target.width
        work = max(work, rows * times)
    if is_band:
        _refuse_oversized(work, target)
    is_joint &= times * target.width <= _MOST_JOINT and work * target.width <= _MOST_JOINT_WORK
    if not (is_band or is_joint):
        return labelled(*_errors(request, target, estimand, influences))
    pieces = _pieces(request, target, estimand, influences, is_band, is_joint)
    found = labelled(*_joined(pieces))
    if is_band:
        found = replace(found, maxima=np.column_stack([m for p in pieces for m in p.maxima]))
    return replace(found, covariance=_covariance(pieces, found.errors)) if is_joint else found


def measure_contrast(
    request: Request,
    target: Target,
    influences: Influences | None,
    scale: Scale = NATURAL,
    is_joint: bool = True,
    **caption: Any,
) -> Estimates:
    """`measure` for a target that compares rows or averages, with changes to its `caption`."""
    found = measure(request, target, influences, is_joint)
    found = replace(found, scale=scale, caption=replace(found.caption, **caption))
    return with_special_limits(found, request, target, influences, is_contrast=True)


def with_special_limits(
    found: Estimates,
    request: Request,
    target: Target,
    influences: Influences | None,
    is_contrast: bool,
) -> Estimates:
    """The estimates with other limits, or none, where the delta method's would mislead."""
    if influences is None or not target.width:
        return found

    def errors_of(target: Target, estimand: Estimand) -> tuple[Array, Array]:
        return _errors(request, target, estimand, as_asked(influences, request))[:2]

    return special_limits(found, request, target, request.predictor.fit, errors_of, is_contrast)


def as_asked(influences: Influences, request: Request) -> Influences:
    """The units that are a sample: the largest clusters of a random effect, or else people.

    Clusters that a request names are not, and nor are larger ones.
    """
    units, keywords, spec = influences.units, request.keywords, influences.spec
    if units is None or influences.fit.covariance.kind == "cluster":
        return influences
    levels = [] if units.clusters is None else [(spec.columns_of("groups"), units.clusters)]
    if spec.has_random_terms and keywords.is_unconditional and request.sample is not None:
        levels += _random_levels(spec, request.sample)
    clusters = None
    for columns, codes in sorted(levels, key=lambda level: -level[1].max()):
        if keywords.group is not None or any(map(keywords.is_about, columns)):
            break
        clusters = codes
    return replace(influences, units=replace(units, clusters=clusters))


def _random_levels(spec: Specification[Any], sample: Sample) -> Iterator[tuple[list[str], Codes]]:
    """The variables of each ``ranef`` factor, and each fitted row's level."""
    for design in spec.designs.values():
        for name in design.random_levels:
            factor = design.factors[name]
            yield factor.expression.variables, factor.values(sample.table).argmax(axis=0)


def _errors(
    request: Request, target: Target, estimand: Estimand, influences: Influences
) -> tuple[Array, Array, Array | None]:
    """The estimates, their standard errors, and any degrees of freedom."""
    blocks = [slice(None)]
    if request.keywords.is_unconditional:
        blocks = row_blocks(len(target.time), max(_DEVIATION_BLOCK // influences.count, 1))
    parts = (replace(target, time=target.time[block]) for block in blocks)
    found = [_joined(_pieces(request, part, estimand, influences)) for part in parts]
    return found[0] if len(found) == 1 else _joined(found, np.vstack)


def _pieces(
    request: Request,
    target: Target,
    estimand: Estimand,
    influences: Influences,
    is_band: bool = False,
    is_joint: bool = False,
) -> list[_Piece]:
    keywords, covariance, seed = request.keywords, request.predictor.fit.covariance, 0
    if is_band and keywords.rng is not None:
        seed = int(as_generator(keywords.rng).integers(2**62))

    @quietly
    def summarise(estimate: Jet, deviations: Deviations | None = None) -> _Piece:
        roots: Iterable[Array] = ()
        sampled = []
        if deviations and influences.is_of_influences:
            # A sandwich allows for a wrong model, under which a row's two influences correlate.
            (influence,), (at, own) = estimand.influences(estimate, influences), deviations
            influence[:, at] += own
            root = influences.root_of(influence)
            roots, errors = [root], np.linalg.norm(root, axis=0)[:, None]
        else:
            errors = estimand.standard_error(estimate)
            if is_band or is_joint:
                roots = estimand.error_roots(estimate, influences)
            if deviations:
                # Under the model, scores have mean 0 whatever the covariates: the variances add.
                sampled = [influences.root_among(*deviations)]
                errors = np.hypot(errors, np.linalg.norm(sampled[0][1], axis=0)[:, None])
        errors = np.where(np.isfinite(estimate.value), errors, np.nan)

        def loadings(root: Array) -> Array:
            return combine(root.T, estimand.gradient(estimate)[: len(root)])

        df = covariance.degrees(loadings, errors, _of_few_clusters(sampled, influences))
        piece = _Piece(estimate.value, errors, df, [], [], sampled if is_joint else [])
        for column, root in enumerate(roots):
            if is_band:
                whole = np.vstack([root, *(lines for _, lines in sampled)])
                own, least = errors[:, column], None if df is None else df[:, column].min()
                piece.maxima.append(_maxima(whole, own, keywords.band_draws, seed, least))
            if is_joint:
                piece.roots.append(root)
        return piece

    if keywords.is_unconditional:
        return list(starmap(summarise, target.sampled(estimand, 1)))
    return target.map(estimand, 1, summarise)


def _of_few_clusters(sampled: list[tuple[Codes, Array]], influences: Influences) -> Array | float:
    """What sampling few clusters adds to an average's variance, scaled as `between` is."""
    if not (sampled and influences.units and influences.units.has_few_clusters):
        return 0.0
    ((clusters, lines),) = sampled
    df = degrees_between(len(clusters), 1, is_unbiased=False)
    return np.sum(lines**2, axis=0)[:, None] / np.sqrt(df)


def _joined(
    pieces: Sequence[tuple[Any, ...]], stack: Callable[[Any], Array] = np.hstack
) -> tuple[Array, Array, Array | None]:
    """The values, errors and degrees of freedom of some pieces together."""
    values, errors, df, *_ = zip(*pieces, strict=True)
    return stack(values), stack(errors), None if df[0] is None else stack(df)


def _covariance(pieces: list[_Piece], errors: Array) -> Array:
    """The covariance of all the estimates, with the times varying fastest."""
    root = np.concatenate([each.T for piece in pieces for each in piece.roots])
    covariance = inner(root, root)
    if sampled := [each for piece in pieces for each in piece.deviations]:
        units = np.concatenate([own for own, _ in sampled])
        is_used = np.bincount(units) > 0
        if is_used.sum() == len(units):
            covariance += linalg.block_diag(*(lines.T @ lines for _, lines in sampled))
        else:
            shared, place = np.zeros((len(sampled), len(errors), is_used.sum())), is_used.cumsum()
            for column, (own, lines) in zip(shared, sampled, strict=True):
                column[:, place[own] - 1] = lines.T
            shared = shared.reshape(errors.size, -1)
            covariance += inner(shared, shared)
    return covariance


@quietly
def _maxima(root: Array, errors: Array, count: int, seed: int, df: float | None) -> Array:
    """Draws of ``max |Z(t)|``, for a `Z` with the correlation of a curve's errors.

    `Z` is standard normal, or Student's t on `df` degrees of freedom. `root` is (sources, times).
    """
    root = root[:, errors > 0] / errors[errors > 0]
    root = root[:, np.isfinite(root).all(axis=0)]
    sources, times = root.shape
    if not times:
        return np.zeros(count)
    if sources > times:
        # A square root of the same covariance needs fewer random numbers.
        root = covariance_root(inner(root.T, root.T)).T
    rng = np.random.default_rng(seed)
    sizes = [block.stop - block.start for block in row_blocks(count, _BAND_BLOCK // times)]
    maxima = np.concatenate([abs(rng.standard_normal((n, len(root))) @ root).max(1) for n in sizes])
    return maxima if df is None else maxima / np.sqrt(rng.chisquare(df, count) / df)


def _refuse_oversized(work: float, target: Target) -> None:
    if np.isinf(work):
        raise ValueError(
            "This model's simultaneous band needs the fitted rows, which remove_data() has removed."
        )
    if work > MOST_VALUES or work * target.width > MOST_EVALUATED:
        raise ValueError(
            f"This band takes {work:,.0f} numbers for each of "
            f"{counted(target.width, 'curve')}. The limit is {MOST_VALUES:,} for one, and "
            f"{MOST_EVALUATED:,} in all. Ask for fewer times or curves."
        )


def joint_draws(parts: Sequence[Estimates], count: int, rng: np.random.Generator) -> Array:
    """Draws of all the parts' estimates from the same parameters and rows, as (draws, lines)."""
    # Arms that were fitted apart are independent, so one seed must not give them the same noise.
    # The rounding keeps a fit's draws the same on another machine.
    params = parts[0].origin()[0].predictor.fit.params
    fingerprint = zlib.crc32((params.round(3) + 0.0).astype("<f8").tobytes())
    rng = np.random.default_rng([int(rng.integers(2**62)), fingerprint])
    seed, lines, sampled = rng.integers(2**62), [], []
    for part in parts:
        request, target, influences, included = part.origin()
        drawn = np.full((count, *part.values.shape), np.nan)
        drawn[..., included] = _at_drawn_parameters(
            request, target, count, np.random.default_rng(seed)
        )
        lines.append(
            np.where(np.isnan(part.errors), np.nan, drawn).swapaxes(1, 2).reshape(count, -1)
        )
        if request.keywords.is_unconditional:
            influences = as_asked(influences, request)
            sampled += [influences.root_among(*own) for _, own in target.sampled(request.estimand)]
    draws = np.hstack(lines)
    if not sampled:
        return draws
    # One normal multiplier for each unit, shared by all the lines, is the noise of sampling them.
    units = 1 + max(own.max() for own, _ in sampled)
    if units * draws.shape[1] > MOST_VALUES:
        raise ValueError(
            f"Draws of {draws.shape[1]:,} averages over {units:,} patients are past the limit. Ask "
            "for fewer times, or for unconditional=False."
        )
    root, start = np.zeros((units, draws.shape[1])), 0
    for own, deviations in sampled:
        root[own, start : start + deviations.shape[1]] = np.nan_to_num(deviations)
        start += deviations.shape[1]
    root = root if len(root) <= root.shape[1] else triangular_factor(root.T)
    return draws + rng.standard_normal((count, len(root))) @ root


def _at_drawn_parameters(
    request: Request, target: Target, count: int, rng: np.random.Generator
) -> Array:
    drawn = request.estimand.draws(rng, count)
    # The states' probabilities must add to 1, and their cost hardly depends on the times.
    if target.members == target.width or request.predictor.has_states:
        return np.array([target.values(each) for each in drawn])
    # Each time of an average takes a pass over its rows, so it pays to evaluate few.
    return all_curves(lambda each, at: replace(target, time=target.time[at]).values(each), drawn)


def _draws(request: Request, target: Target, influences: Influences) -> Array:
    """The estimates at drawn parameters, and with the noise of sampling the rows if they are."""
    estimand, keywords = request.estimand, request.keywords
    rng = as_generator(keywords.rng)
    draws = _at_drawn_parameters(request, target, keywords.n_sim, rng)
    if keywords.is_unconditional:
        for column, (_, deviations) in enumerate(target.sampled(estimand)):
            noise = np.linalg.norm(influences.root_among(*deviations)[1], axis=0)
            draws[..., column] += np.nan_to_num(noise) * rng.standard_normal((len(draws), 1))
    return draws


def _spread_of(draws: Array, values: Array) -> Array:
    """The draws' standard deviation, without those at which the model is not defined."""
    undefined = (np.isnan(draws) & ~np.isnan(values)).mean(axis=0).max(initial=0)
    if undefined > 0.01:
        warn(
            f"The quantity is undefined at up to {undefined:.0%} of the drawn parameters, "
            "which are left out.",
            UndefinedEstimateWarning,
        )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanstd(draws, axis=0, ddof=1)
