"""Requests and answers as JSON files in a folder, with a round for each exchange."""

from __future__ import annotations

import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sm_excess.exceptions import WaitingForSites
from sm_excess.storage.saved import MAX_JSON_BYTES, parsed_json, read_file, write_file
from sm_excess.storage.upgrades import FORMAT_VERSION

REQUEST = "request"


def _checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def write(path: Path, content: Mapping[str, Any]) -> None:
    content = {"package": "sm_excess", "format": FORMAT_VERSION, **content}
    text = json.dumps(content | {"checksum": _checksum(content)}, indent=1, ensure_ascii=False)
    write_file(text.encode(), path)


def _read(path: Path, key: str, remedy: str) -> dict[str, Any]:
    """A file's content, if it is whole and has a `key`."""
    try:
        content = parsed_json(read_file(path, MAX_JSON_BYTES + 1))
        if (
            not isinstance(content, dict)
            or content.get("package") != "sm_excess"
            or key not in content
        ):
            raise ValueError(f"it holds no {key} of sm_excess")
        if content.get("format") != FORMAT_VERSION:
            raise ValueError("another release of sm_excess wrote it")
        if content.get("checksum") != _checksum(
            {k: content[k] for k in content if k != "checksum"}
        ):
            raise ValueError("it is damaged, or was edited")
    except ValueError as error:
        raise ValueError(f"{path} cannot be used: {error}. {remedy}") from None
    return content


@dataclass(frozen=True)
class Round:
    """One request in a folder, which is read and checked."""

    path: Path
    request: dict[str, Any]

    @property
    def number(self) -> int:
        return int(self.path.name.split("-")[1])

    def answer_path(self, site: str) -> Path:
        return self.path.with_name(f"round-{self.number:03}-{site}.json")

    def answer_of(self, site: str) -> dict[str, Any]:
        """A site's file, if it answers this very request."""
        path, remedy = self.answer_path(site), f"Have {site} answer {self.path.name} again."
        content = _read(path, "answers", remedy)
        if content["site"] != site:
            raise ValueError(f"{path} is an answer of {content['site']}, not of {site}. {remedy}")
        if content["request"] != self.request["checksum"]:
            raise ValueError(f"{path} is stale or foreign: it answers another request. {remedy}")
        return content


def rounds(folder: str | os.PathLike[str]) -> Iterator[Round]:
    paths = Path(folder).glob(f"round-[0-9]*-{REQUEST}.json")
    for path in sorted(paths, key=lambda path: (len(path.name), path.name)):
        yield Round(
            path, _read(path, "questions", "Copy it again, or delete it and run the call again.")
        )


@dataclass
class Folder:
    """The centre's side. A call is run anew each time, and finds its earlier answers here."""

    path: Path
    sites: Sequence[str]
    _rounds: list[Round] = field(default_factory=list)
    #: For each site: the fingerprint of its data, and the first file that gave it.
    _data: dict[str, tuple[str, Path]] = field(default_factory=dict)

    def replies(self, analysis: Any, questions: list[Any]) -> dict[str, Any]:
        """Each site's reply to the first of the `questions`. A new request has them all."""
        asked = self._find(analysis, questions[0])
        if asked is None:
            self._rounds = list(rounds(self.path))
            asked = self._find(analysis, questions[0])
        if asked is None:
            self.path.mkdir(parents=True, exist_ok=True)
            number = self._rounds[-1].number + 1 if self._rounds else 1
            request = {"sites": list(self.sites), "id": uuid.uuid4().hex, "questions": questions}
            write(self.path / f"round-{number:03}-{REQUEST}.json", request | {"analysis": analysis})
            return self.replies(analysis, questions)

        exchange, at = asked
        waiting = [site for site in self.sites if not exchange.answer_path(site).exists()]
        files = {site: exchange.answer_of(site) for site in self.sites if site not in waiting}
        for site, content in files.items():
            path = exchange.answer_path(site)
            data, first = self._data.setdefault(site, (content["data"], path))
            if data != content["data"]:
                raise ValueError(
                    f"{path} is of other data than {first.name}. Have {site} answer from the same "
                    "data and life table throughout, or start again in a new folder."
                )
        if waiting:
            raise WaitingForSites(
                exchange.path, {site: exchange.answer_path(site) for site in waiting}
            )
        return {site: content["answers"][at] for site, content in files.items()}

    def _find(self, analysis: Any, question: Any) -> tuple[Round, int] | None:
        for exchange in self._rounds:
            request = exchange.request
            for at, own in enumerate(request["questions"]):
                is_asked = _is_same(own, question) and request["sites"] == list(self.sites)
                if is_asked and _is_same(request["analysis"], analysis):
                    return exchange, at
        return None


def _is_same(one: Any, other: Any) -> bool:
    """Equality up to rounding, which differs if the call is run again on another machine."""
    if one == other:
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    is_number = isinstance(one, float) and isinstance(other, float)
    return is_number and math.isclose(one, other, rel_tol=1e-11, abs_tol=1e-12)
