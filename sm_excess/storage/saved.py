"""Saving, loading and copying the package's public objects, by way of their records."""

from __future__ import annotations

import copy
import json
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from sm_excess.messages import listing, warn
from sm_excess.storage.files import File, read_file, write_file
from sm_excess.storage.first_release.models import model_or_results
from sm_excess.storage.first_release.modules import make_importable
from sm_excess.storage.first_release.objects import record_of
from sm_excess.storage.records import (
    Functions,
    RecordReader,
    RecordWriter,
    RefersToCode,
    Restorable,
    rebuilt,
)
from sm_excess.storage.references import ClassName, Function, Withheld
from sm_excess.storage.writing import NotPlainError

FORMAT_VERSION = 2
MAX_JSON_BYTES = 100_000_000

Self = TypeVar("Self", bound="Saved")

# The functions given to `load`, which pickle has no way to hand to `restore`.
_given: ContextVar[Functions | None] = ContextVar("given", default=None)


class Saved:
    """Gives an object `save`, `load`, `to_json`, pickling and copying, from its record."""

    def _to_record(self, remove_data: bool) -> Restorable:
        """The record that restores this object; with `remove_data`, without any patient's row."""
        raise NotImplementedError

    def _to_grid_record(self, times: ArrayLike) -> Restorable:
        """For step curves: a record of their values at `times` only, with no patient's row."""
        raise ValueError(
            "times= is for non-parametric curves, which step at patients' own times. "
            "Leave it out here."
        )

    def save(self, fname: File, remove_data: bool = False, times: ArrayLike | None = None) -> None:
        """Write a pickle that `sm_excess.load` opens in this and any later release.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. If writing fails, a file already there is left as it was.
        remove_data : bool
            Whether to leave every patient's row out of the file. This object keeps its own.
        times : array_like, optional
            For non-parametric curves: keep them at these times only. It implies `remove_data`.

        See Also
        --------
        to_json : A file that is safe to open, for sharing.
        """
        root = self._to_record(remove_data) if times is None else self._to_grid_record(times)
        document, code = _write(root, binary=True)
        unsaved = [
            name
            for name, reference in code.items()
            if isinstance(reference, Function) and not reference.is_importable
        ]
        if unsaved:
            warn(
                f"The formula calls {listing(unsaved)}, whose code is not saved. To predict for "
                "new data after loading, define it again under the same name, or pass it to "
                "load in functions=."
            )
        write_file(pickle.dumps(_Pickled(document), protocol=4), fname)

    @classmethod
    def load(cls, fname: File, functions: Functions | None = None) -> Any:
        """Open a file written by `save`, which must be one you trust: see `sm_excess.load`."""
        return load(fname, functions)

    def to_json(self, path: File, times: ArrayLike | None = None) -> None:
        """Write a JSON file with no patient's row, which `sm_excess.load_json` opens safely.

        Parameters
        ----------
        path : str, path or open file
            Where to write. If writing fails, a file already there is left as it was.
        times : array_like, optional
            For non-parametric curves: keep them at these times only.

        Raises
        ------
        ValueError
            If `load_json` would refuse the file, as for a formula that is not on its allow-list.
        """
        root = self._to_record(True) if times is None else self._to_grid_record(times)
        document, code = _write(root, binary=False)
        content = json.dumps(document, allow_nan=False).encode()
        with _refusing("This cannot be written as JSON that would load again"):
            _from_json(
                content, {name: reference.live or _absent for name, reference in code.items()}
            )
        write_file(content, path)

    def __reduce__(self) -> tuple[Any, ...]:
        document, code = _write(self._to_record(False), binary=True)
        # The pickler gets the user's classes too: Dask's sends a notebook's class to its workers.
        classes = {
            name: reference.resolve()
            for name, reference in code.items()
            if isinstance(reference, ClassName)
        }
        return restore, ((document, classes) if classes else (document,))

    def __setstate__(self, state: dict[str, object]) -> None:
        # Only the first release's pickles have a state.
        vars(self).update(vars(record_of(type(self).__name__, state).restore()))

    def __copy__(self: Self) -> Self:
        return copy.deepcopy(self)

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        return copy.deepcopy(self._to_record(False), memo).restore()


class SavedSteps(Saved):
    """`Saved` for results that step at patients' own times, and can be kept on a grid instead."""


make_importable(Saved)


def load(fname: File, functions: Functions | None = None) -> Any:
    """Open what `save` wrote, in this or any earlier release.

    The file is a pickle, and opening one can run any code: load only files you trust. For files
    from others, use `load_json`.

    Parameters
    ----------
    fname : str, path or binary file
        The file.
    functions : dict, optional
        Your own functions that the formula calls, and your own model class, by name. Those left
        out are looked for in their module, and then in the running script.

    Returns
    -------
    object
        The results, life table, prediction or bootstrap that was saved.

    Examples
    --------
    >>> results.save("model.pickle")  # doctest: +SKIP
    >>> sx.load("model.pickle").summary()  # doctest: +SKIP
    """
    token = _given.set(functions)
    try:
        if isinstance(fname, str | os.PathLike):
            return pickle.loads(Path(fname).read_bytes())
        return pickle.load(fname)
    finally:
        _given.reset(token)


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
    with _refusing("This file cannot be loaded"):
        return _from_json(content, functions or {})


def restore(document: dict[str, Any], functions: Functions | None = None) -> Any:
    """Rebuild an object from its saved document. Pickles call this; you need not."""
    given = {**(functions or {}), **(_given.get() or {})}
    with _refusing("This file cannot be loaded"):
        if document.get("format") == 1:
            return rebuilt(model_or_results(document), partial(_bound, given)).restore()
        return _read(document, RecordReader(partial(_bound, given)))


# Pickles name it by its public address, which outlasts any layout of the package.
restore.__module__ = "sm_excess"


@dataclass(frozen=True)
class _Pickled:
    """Pickles as a call of `restore` on the document."""

    document: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.document,)


def _write(
    root: Restorable, binary: bool
) -> tuple[dict[str, Any], dict[str, Function | ClassName]]:
    """The document of a record, and by name the user's functions and classes in it."""
    writer = RecordWriter(binary)
    try:
        content = writer.write(root)
    except NotPlainError as error:
        raise ValueError(f"This cannot be saved: {error}.") from None
    code: dict[str, Function | ClassName] = {}
    for met in writer.records:
        if isinstance(met, Function):
            code[met.name] = met
        elif isinstance(met, ClassName) and met.module is not None:
            code[met.short_name] = met
    return {"package": "sm_excess", "format": FORMAT_VERSION, "content": content}, code


def _absent(*arguments: object, **keywords: object) -> None:
    """Stands in for a function that was lost in an earlier save, while a file is checked."""


def _read(document: Any, reader: RecordReader) -> Any:
    if not isinstance(document, dict) or document.get("package") != "sm_excess":
        raise ValueError("it was not written by sm_excess")
    if document.get("format") != FORMAT_VERSION:
        raise ValueError(
            f"it has format {document.get('format')!r}, but this sm_excess reads up to format "
            f"{FORMAT_VERSION}. Upgrade sm_excess."
        )
    root = reader.read(document.get("content"))
    if not isinstance(root, Restorable):
        raise ValueError("it holds no results")
    return root.restore()


def _from_json(content: bytes | str, functions: Functions) -> Any:
    if len(content) > MAX_JSON_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_JSON_BYTES // 10**6} MB")
    try:
        document = json.loads(content, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"it is not JSON, or is cut short ({error})") from None
    return _read(document, RecordReader(partial(_vetted, functions)))


def _refuse_constant(token: str) -> None:
    raise ValueError(f"JSON has no {token}")


def _vetted(functions: Functions, built: object) -> object:
    return built.vetted(functions) if isinstance(built, RefersToCode) else built


def _bound(functions: Functions, built: object) -> object:
    if isinstance(built, Function) and built.name in functions:
        return replace(built, live=functions[built.name])
    if isinstance(built, Withheld):
        return built.vetted(functions)
    if isinstance(built, ClassName) and built.module and built.short_name in functions:
        return built.vetted(functions)
    return built


@contextmanager
def _refusing(outcome: str) -> Iterator[None]:
    """Report as a ValueError whatever a damaged document makes NumPy, pandas or a record raise."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{outcome}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise ValueError(f"{outcome}: it is damaged ({error!r}).") from error
