"""Saving, loading and copying the package's public objects, by way of their records."""

from __future__ import annotations

import copy
import inspect
import io
import json
import os
import pickle
import pkgutil
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sm_excess.exceptions import FormulaWarning
from sm_excess.messages import as_flag, collecting_warnings, listing, warn
from sm_excess.storage.code import ALLOWED_FUNCTIONS, TRUST, ClassName, Foreign, Function, Withheld
from sm_excess.storage.first_release import CONVERTERS, PICKLED_CLASSES, model_or_results
from sm_excess.storage.records import (
    CARRIED,
    TAGS,
    TYPE,
    Functions,
    NotPlainError,
    Restorable,
    Writer,
    built,
    read,
)
from sm_excess.storage.upgrades import FORMAT_VERSION, upgraded

Self = TypeVar("Self", bound="Saved")
Method = TypeVar("Method", bound=Callable[..., None])

File: TypeAlias = "str | os.PathLike[str] | IO[Any]"

MAX_JSON_BYTES = 100_000_000
# A longer whole number would overflow a float.
_MOST_DIGITS = 300

Document: TypeAlias = dict[str, Any]
#: What a document names but does not hold, under the names by which the user passes it in.
References: TypeAlias = dict[str, Function | ClassName | Withheld]

# A few characters could ask for a spline of degree 10**9. So each field that says how much to
# compute has a limit, far beyond any fit's. They are listed by the record's tag.
_LARGEST: dict[str, dict[str, float]] = {
    "b_spline": {"degree": 50},
    "flexible_hazard": {"degree": 50},
    "knots": {"tvc_degrees": 50},
    "random_effect": {"quad_points": 1000},
    "frailty_fit": {"quad_points": 1000},
    "bands": {"starts": 3000},
    "step_baseline": {"lengths": 10**7},
    "totals": {"longest": 10**15, "tolerance": 0.01},
}
_MOST_KNOTS = 1000

# Tests and summaries have no record, and are left to pickle.
_OWN = {
    *PICKLED_CLASSES,
    "sm_excess:HypothesisTest",
    *(f"sm_excess.core.summary:{name}" for name in ("Report", "Summary", "Summary2")),
    *(f"statsmodels.iolib.table:{name}" for name in ("SimpleTable", "Row", "Cell")),
    *(f"builtins:{name}" for name in ("slice", "range", "set", "frozenset", "bytearray")),
    *(f"datetime:{name}" for name in ("date", "datetime", "timedelta", "timezone")),
    "decimal:Decimal",
}
# The first release's plain pickles hold arrays and frames. Their modules differ between versions.
_NUMPY = {
    "dtype": np.dtype,
    "ndarray": Foreign,
    "_reconstruct": lambda *ignored: np.empty(0),
    "_frombuffer": lambda data, dtype, shape, order: np.frombuffer(data, dtype).reshape(
        shape, order=order
    ),
    "scalar": lambda dtype, data: np.frombuffer(data, dtype)[0],
}
_FRAMES = {
    (module.partition(".")[0], name): f"{module}:{name}"
    for module, names in {
        "pandas": "DataFrame Series Index RangeIndex MultiIndex CategoricalIndex IntervalIndex "
        "DatetimeIndex Categorical CategoricalDtype Interval IntervalDtype StringDtype NA "
        "BooleanDtype Int64Dtype Float64Dtype",
        "pandas.arrays": "IntervalArray DatetimeArray StringArray ArrowStringArray BooleanArray "
        "IntegerArray FloatingArray",
        "pandas.core.indexes.base": "_new_Index",
        "pandas.core.indexes.interval": "_new_IntervalIndex",
        "pandas.core.indexes.datetimes": "_new_DatetimeIndex",
        "pandas.core.internals.managers": "BlockManager SingleBlockManager",
        "pandas._libs.internals": "_unpickle_block",
        "pandas._libs.arrays": "__pyx_unpickle_NDArrayBacked",
        "pandas._libs.interval": "__pyx_unpickle_IntervalMixin",
        "pandas._libs.tslibs.timestamps": "_unpickle_timestamp",
        "pyarrow.lib": "_restore_array type_for_alias py_buffer",
    }.items()
    for name in names.split()
}


class Saved(Restorable):
    """Gives an object `save`, `load`, `to_json`, pickling and copying, from its record."""

    def _to_record(self, remove_data: bool) -> Restorable:
        """The record that restores this object; with `remove_data`, without any patient's row.

        An object that holds no patient can be its own record.
        """
        return self

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write a pickle that `sm_excess.load` opens in this and any later release.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. If writing fails, a file already there is left as it was.
        remove_data : bool
            Whether to leave every patient's row out of the file. This object keeps its own.

        See Also
        --------
        to_json : A file that is safe to open, for sharing.
        """
        remove_data = as_flag("remove_data", remove_data)
        _save(self._to_record(remove_data), fname, has_data=not remove_data)

    @classmethod
    def load(cls, fname: File, functions: Functions | None = None, *, trusted: bool = False) -> Any:
        """Open a file written by `save`: see `sm_excess.load`.

        Parameters
        ----------
        fname : str, path or binary file
            The file.
        functions : dict, optional
            Your own functions that the formula calls, and your own model class, by name.
        trusted : bool
            Whether the file may run any code.
        """
        return load(fname, functions, trusted=trusted)

    def to_json(self, path: File) -> None:
        """Write a JSON file with no patient's row, which `sm_excess.load_json` opens safely.

        Parameters
        ----------
        path : str, path or open file
            Where to write. If writing fails, a file already there is left as it was.

        Raises
        ------
        ValueError
            If `load_json` would refuse the file, as for a formula that is not on its allow-list.
        """
        _save_json(self._to_record(remove_data=True), path)

    def __reduce__(self) -> tuple[Any, ...]:
        document, references = _document(self._to_record(False), Writer(True, _is_users))
        # The pickler gets the user's classes too: Dask's sends a notebook's class to its workers.
        classes = {k: v.live for k, v in references.items() if isinstance(v, ClassName) and v.live}
        return _Pickled(document, classes | _pickled_callables(references)).__reduce__()

    def __setstate__(self, state: dict[str, object]) -> None:
        # Only the first release's pickles have a state.
        root = built(upgraded(CONVERTERS[type(self).__name__](state), 2))
        vars(self).update(vars(root._restore()))

    def __copy__(self: Self) -> Self:
        return copy.deepcopy(self)

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        root: Any = self._to_record(False)
        own = {field.name: getattr(root, field.name) for field in fields(root)}
        return type(root)(**copy.deepcopy(own, memo))._restore()


def _adding_times(method: Method) -> Method:
    """Give a method the help of `Saved`'s own, with the parameter `times` after the others."""
    times = """
times : array_like, optional
    The times whose estimates a file without the rows keeps; by default a few round ones.
    With them, no row is kept."""
    paragraphs = (inspect.getdoc(getattr(Saved, method.__name__)) or "").split("\n\n")
    method.__doc__ = "\n\n".join(x + times if x.startswith("Parameters") else x for x in paragraphs)
    return method


class SavedSteps(Saved):
    """`Saved` for results that step at patients' own times, and are shared on a grid of times."""

    def _to_grid_record(self, times: ArrayLike) -> Restorable:
        """A record of the values at `times` only, with no patient's row."""
        raise NotImplementedError

    @_adding_times
    def save(self, fname: File, remove_data: bool = False, times: ArrayLike | None = None) -> None:
        if times is None:
            super().save(fname, remove_data)
        else:
            _save(self._to_grid_record(times), fname, has_data=False)

    @_adding_times
    def to_json(self, path: File, times: ArrayLike | None = None) -> None:
        _save_json(self._to_record(True) if times is None else self._to_grid_record(times), path)


def load(fname: File, functions: Functions | None = None, *, trusted: bool = False) -> Any:
    """Open what `save` wrote, in this or any earlier release.

    It opens the package's own records and nothing else, and runs no code from the file.

    A term that is off the allow-list, or a callable object such as a ``functools.partial``, opens;
    but predicting for new rows needs `trusted`, or for the callable `functions`.

    Parameters
    ----------
    fname : str, path or binary file
        The file.
    functions : dict, optional
        Your own functions that the formula calls, and your own model class, by name. Those left
        out are looked for in your modules that are imported, and then in the running script.
    trusted : bool
        Let the file import and run any code, as `pickle.load` does. That is needed for objects of
        your own classes, and to predict from a term that is not on the allow-list for formulas.

    Returns
    -------
    object
        The results, life table, prediction or bootstrap that was saved.

    Raises
    ------
    ValueError
        If the file is damaged or, unless it is `trusted`, holds anything else.

    Examples
    --------
    >>> results.save("model.pickle")  # doctest: +SKIP
    >>> sx.load("model.pickle").summary()  # doctest: +SKIP
    """
    content = read_file(fname)
    if isinstance(content, str) or content[:100].lstrip().startswith(b"{"):
        raise ValueError("This file is JSON or other text: open it with load_json.")
    return _Unpickler(io.BytesIO(content), functions or {}, as_flag("trusted", trusted)).opened()


def load_json(path: File, functions: Functions | None = None) -> Any:
    """Open what `to_json` wrote. Neither loading nor predicting runs code from the file.

    Parameters
    ----------
    path : str, path or open file
        The file, of at most 100 MB.
    functions : dict, optional
        Your own functions that the formula calls, and your own model class, by name.

    Returns
    -------
    object
        The results, life table, prediction or bootstrap that was saved, without data.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of a later format or not from this package, or if its
        formula has a term that is neither on the allow-list nor in `functions`.

    Examples
    --------
    >>> results.to_json("model.json")  # doctest: +SKIP
    >>> sx.load_json("model.json", functions={"recode": recode})  # doctest: +SKIP
    """
    content = read_file(path, MAX_JSON_BYTES + 1)
    with _refusing("This file cannot be loaded"), collecting_warnings(), np.errstate(all="ignore"):
        root = _root(parsed_json(content), partial(_vetted, functions or {}))
        restored = root._restore()
        # Undamaged results may refuse a call too, so a ValueError does not stop the loading.
        with suppress(ValueError):
            root._rehearse(restored)
        return restored


def restore(document: Document, functions: Functions | None = None) -> Any:
    """Rebuild an object from its saved document. Pickles call this; you need not."""
    return _from_pickle(document, functions or {}, trusted=None)


# Pickles name it by its public address, which outlasts any layout of the package.
restore.__module__ = "sm_excess"


@dataclass(frozen=True)
class _Pickled:
    """Pickles as a call of `restore`. `live` has what only pickle can save, by name."""

    document: Document
    live: Functions

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, ((self.document, self.live) if self.live else (self.document,))


def _save(root: Restorable, fname: File, has_data: bool) -> None:
    # Any object might hold patients, so without data only the members of an Enum go to pickle.
    carries = _is_users if has_data else lambda value: isinstance(value, Enum)
    document, references = _document(root, Writer(True, carries))
    live = _pickled_callables(references) if has_data else {}
    try:
        content = pickle.dumps(_Pickled(document, live), protocol=4)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"An object in the formula or the data cannot be saved: {error}. Use plain values."
        ) from error
    functions = {k: v for k, v in references.items() if isinstance(v, Function) and k not in live}
    unsaved = [name for name, function in functions.items() if not function.is_importable]
    if unsaved:
        warn(
            f"The formula calls {listing(unsaved)}, whose code is not saved. To predict for new "
            "data after loading, define it again under the same name, or pass it to load in "
            "functions=.",
            FormulaWarning,
        )
    write_file(content, fname)


def _pickled_callables(references: References) -> dict[str, object]:
    return {
        k: v.live for k, v in references.items() if isinstance(v, Function) and v.is_pickled_whole
    }


def _is_users(value: object) -> bool:
    """Whether pickle may save an object that is not plain: the user's own, or a public one.

    A pickle must never name one of the package's inner classes, which may move.
    """
    return isinstance(value, Saved) or not type(value).__module__.startswith("sm_excess.")


def _save_json(root: Restorable, path: File) -> None:
    """Write a JSON file, once it has been read back here to be sure that it can be."""
    document, references = _document(root, Writer(binary=False))
    content = json.dumps(document, allow_nan=False).encode()
    # What was not passed in when these results were loaded has `object` as its stand-in.
    given = {name: object if to.live is None else to.live for name, to in references.items()}
    with _refusing("This cannot be written as JSON that would load again"):
        _root(parsed_json(content), partial(_vetted, given))
    write_file(content, path)


def _document(root: Restorable, writer: Writer) -> tuple[Document, References]:
    try:
        content = writer.write(root)
    except NotPlainError as error:
        raise ValueError(f"This cannot be saved: {error}.") from None
    references: References = {}
    for met in writer.records:
        if isinstance(met, Function | Withheld):
            references[met.name] = met
        elif isinstance(met, ClassName) and met.module is not None:
            references[met.short_name] = met
    return {"package": "sm_excess", "format": FORMAT_VERSION, "content": content}, references


def write_file(content: bytes, file: File) -> None:
    """Write to an open file or a path. If that fails, a file already at the path is unchanged."""
    if not isinstance(file, str | os.PathLike):
        file.write(content.decode() if isinstance(file, io.TextIOBase) else content)
        return
    if Path(file).exists() and not Path(file).is_file():
        # A pipe or a device cannot be replaced.
        Path(file).write_bytes(content)
        return
    target = Path(file).resolve()
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{os.fspath(file)!r} is read-only.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {os.fspath(file)!r} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_file(file: File, most: int = -1) -> bytes | str:
    """The content of an open file or a path, or its first `most` bytes or characters."""
    if isinstance(file, str | os.PathLike):
        with Path(file).open("rb") as stream:
            return stream.read(most)
    return file.read(most)


def _from_pickle(document: Document, functions: Functions, trusted: bool | None) -> Any:
    """The object in a pickle's document, of this or an earlier format."""
    bind = partial(_bound, functions, trusted)
    with _refusing("This file cannot be loaded"):
        if document.get("format") == 1:
            return built(upgraded(model_or_results(document), 2), bind)._restore()
        return _root(document, bind)._restore()


def _root(document: object, finish: Callable[[Any], object]) -> Restorable:
    """The record in a document of format 2 or later, with `finish` applied to each inner one."""
    if not isinstance(document, dict) or document.get("package") != "sm_excess":
        raise ValueError("it was not written by sm_excess")
    if document.get("format") not in range(2, FORMAT_VERSION + 1):
        raise ValueError(
            f"it has format {document.get('format')!r}, but this sm_excess reads up to format "
            f"{FORMAT_VERSION}. Upgrade sm_excess."
        )
    content = read(document.get("content"))
    root = built(upgraded(content, int(document["format"])), finish)
    if not isinstance(root, Restorable):
        raise ValueError("it holds no results")
    return root


def to_node(value: object) -> Any:
    """Any plain value or record, as JSON can hold it."""
    return Writer(binary=False).write(value)


def from_node(node: Any) -> Any:
    """The value of a node from another site, which is trusted no more than a file."""
    with _refusing("The message cannot be read"):
        return built(read(node), partial(_vetted, {}))


def parsed_json(content: bytes | str) -> Any:
    if len(content) > MAX_JSON_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_JSON_BYTES // 10**6} MB")
    if content[:1] == pickle.PROTO:
        raise ValueError("it is not JSON but a pickle, which sm_excess.load opens if you trust it")
    try:
        return json.loads(content, parse_int=_whole_number, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"it is not JSON, or is cut short ({error})") from None


def _whole_number(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError(f"a whole number has more than {_MOST_DIGITS} digits")
    return int(digits)


def _refuse_constant(token: str) -> None:
    raise ValueError(f"JSON has no {token}")


def _vetted(functions: Functions, record: object) -> object:
    """A record from a JSON file, which is refused at once if its code would not run."""
    record = _bound(functions, False, record)
    if hasattr(record, "vet"):
        record.vet()
    return record


def _bound(functions: Functions, trusted: bool | None, record: Any) -> object:
    """A record that is bound to any of the user's `functions`, and marked as `trusted` or not.

    Only code on the allow-list runs in an untrusted record. The mark is saved, so that it holds in
    a copy or a worker process too: these pass None, which leaves the mark as it is.
    """
    if trusted is False:
        _check_bounds(record)
    if trusted is not None and hasattr(record, "is_untrusted"):
        record = replace(record, is_untrusted=not trusted)
    is_reference = isinstance(record, Function | ClassName | Withheld)
    return record.bound(functions) if is_reference else record


@contextmanager
def _refusing(outcome: str) -> Iterator[None]:
    """Report as a ValueError whatever a damaged document makes NumPy, pandas or a record raise."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{outcome}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise ValueError(f"{outcome}: it is damaged ({error!r}).") from error


def _check_bounds(record: Any) -> None:
    """Raise a ValueError if a record asks for more work than any real one, or is not coherent.

    Most arrays that do not fit together fail in `Restorable._rehearse`. The rest are checked here.
    """
    tag = TAGS[type(record)]
    if tag in _IS_COHERENT and not _IS_COHERENT[tag](record):
        raise ValueError(f"the fields of a {tag} record do not agree with each other")
    for name, largest in _LARGEST.get(tag, {}).items():
        value = getattr(record, name)
        value = list(value.values()) if isinstance(value, dict) else value
        if value is not None and not np.all(np.abs(np.asarray(value, dtype=float)) <= largest):
            raise ValueError(f"{tag}.{name} is beyond its limit of {largest:g}")
    knots = (
        [record.inner, *record.tvc.values()] if tag == "knots" else [getattr(record, "knots", ())]
    )
    if max(map(np.size, knots)) > _MOST_KNOTS:
        raise ValueError(f"{tag} has more than the limit of {_MOST_KNOTS} knots")


def _bands_are_in_order(bands: Any) -> bool:
    edges = np.r_[-1, bands.starts, bands.end]
    return len(edges) > 2 and bool(np.all(np.diff(edges) > 0))


def _rates_fill_their_grid(grid: Any) -> bool:
    strata, sizes = len(grid.combinations), [len(levels) for levels in grid.levels.values()]
    return (
        strata > 0
        and grid.rates.shape == (strata, len(grid.ages.starts), len(grid.years.starts))
        and grid.combinations.shape == (strata, len(sizes))
        and bool(np.all((grid.combinations >= 0) & (grid.combinations < sizes)))
    )


def _roughness_is_positive(margin: Any) -> bool:
    return bool(margin.roughness.min() >= -1e-6 * margin.roughness.max())


def _rows_can_be_placed(specification: Any) -> bool:
    """Whether a model with a life table says where new rows have their age and strata."""
    background = getattr(specification.settings, "background", None)
    if background is None or background.population is None:
        return True
    lookups, grid = specification.lookups, background.population.grid
    return bool(lookups.get("age")) and len(lookups.get("by", ())) == len(grid.levels)


def _clusters_agree(fit: Any) -> bool:
    posterior, count = fit.posterior, len(fit.labels)
    dimensions, nodes, _ = posterior.nodes.shape
    return (
        posterior.nodes.shape[1:] == posterior.weights.shape == (nodes, count)
        and posterior.sensitivity.shape[:-1] == (count, dimensions)
        and fit.sizes.shape == (count,)
    )


def _steps_agree(baseline: Any) -> bool:
    lengths, size = baseline.lengths, len(baseline.root)
    steps = (lengths.sum(),)
    # Two strata's table has a value at each step of either.
    tables = baseline.covariances.items()
    return (
        baseline.time.shape == baseline.log_level.shape == steps
        and baseline.slopes.shape == baseline.cross.shape == (size, *steps)
        and baseline.ends.shape == lengths.shape
        and all(len(table) >= lengths[list(pair)].max() for pair, table in tables)
    )


_IS_COHERENT: dict[str, Callable[[Any], bool]] = {
    "bands": _bands_are_in_order,
    "frailty_fit": _clusters_agree,
    "margin": _roughness_is_positive,
    "rate_grid": _rates_fill_their_grid,
    "specification": _rows_can_be_placed,
    "step_baseline": _steps_agree,
}


class _Unpickler(pickle.Unpickler):
    """Puts a `Foreign` class in the place of what it may not, or cannot, import."""

    def __init__(self, file: IO[bytes], functions: Functions, trusted: bool) -> None:
        super().__init__(file)
        self._functions, self._trusted = functions, trusted
        self._foreign: list[str] = []
        self._has_document = False

    def opened(self) -> Any:
        """The package's object in the pickle. If the file is trusted, any object."""
        try:
            found = self.load()
        except Exception as error:
            if self._has_document and isinstance(error, ValueError):
                raise
            raise self._refusal(f"it is damaged, or is no pickle ({error!r})") from error
        is_own = hasattr(found, "_to_record") or type(found).__module__.split(".")[0] == "sm_excess"
        has_gaps = self._foreign and not (self._has_document and is_own)
        if has_gaps or isinstance(found, Foreign | type) or not (self._trusted or is_own):
            raise self._refusal(f"it holds a {type(found).__name__}, not results. {TRUST}")
        return found

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if (module, name) == ("sm_excess", "restore"):
            self._has_document = True
            return self._restore
        if self._trusted or f"{module}:{name}" in _OWN:
            with suppress(ImportError, AttributeError):
                return super().find_class(module, name)
        elif package == "numpy" and name in _NUMPY:
            return _NUMPY[name]
        elif (package, name) in _FRAMES and not self._has_document:
            return pkgutil.resolve_name(_FRAMES[package, name])
        self._foreign.append(f"{module}.{name}")
        # Mathematics is pickled under private modules, as in `scipy.special._ufuncs.expit`.
        public = "scipy.special" if package == "scipy" else package
        if f"{public}.{name}" in ALLOWED_FUNCTIONS:
            module = public
        return type(name, (Foreign,), {"__module__": module, "__qualname__": name})

    def _refusal(self, otherwise: str) -> ValueError:
        problem = otherwise
        if self._foreign and self._trusted:
            problem = f"it needs {self._foreign[0]}, which cannot be imported"
        elif self._foreign:
            problem = f"it names {self._foreign[0]}, which is no record of sm_excess. {TRUST}"
        return ValueError(f"This file cannot be loaded: {problem.rstrip('.')}.")

    def _restore(self, document: Document, pickled: Functions | None = None) -> Any:
        if self._foreign and _carries_objects(document):
            raise self._refusal("")
        # Without the formula's callables a file still opens: they are looked up when called.
        is_whole = self._trusted and not self._foreign
        functions = {**(pickled if pickled and is_whole else {}), **self._functions}
        return _from_pickle(document, functions, self._trusted)


def _carries_objects(node: object) -> bool:
    """Whether a document has left any of its values to pickle."""
    if isinstance(node, dict):
        return node.get(TYPE) == CARRIED or any(map(_carries_objects, node.values()))
    return isinstance(node, list) and any(map(_carries_objects, node))
