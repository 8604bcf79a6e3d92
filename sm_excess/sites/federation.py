"""A fit across sites: the centre, a site, and the files that people carry between them."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.frames import Data, as_frame, snapshot
from sm_excess.data.source import Source
from sm_excess.exceptions import WaitingForSites
from sm_excess.messages import CallError, check_count, listing
from sm_excess.numerics.parallel import map_blocks
from sm_excess.population.table import LifeTable
from sm_excess.sites.analysis import Analysis, Holders, Question
from sm_excess.sites.disclosure import Disclosure
from sm_excess.sites.stand_in import made_up
from sm_excess.storage.saved import (
    MAX_JSON_BYTES,
    from_node,
    parsed_json,
    read_file,
    to_node,
    write_file,
)
from sm_excess.storage.upgrades import FORMAT_VERSION

_UNSAID = (
    "It cannot use the request with its rows, as when a status is not 0 or 1, a time is negative, "
    "a covariate changes within a person, or its life table is too old. The reason may describe "
    "patients, so it is only in the site's own log."
)

REQUEST = "request"


class Federation(Holders):
    """The rows of several sites, to give to `from_formula` in place of a data frame.

    The parametric models then have the fit of the pooled rows, and `NetSurvival` and `KaplanMeier`
    take `breaks`. The column `site` holds each site's name. Keywords that are per row name columns.

    Parameters
    ----------
    sites : dict or list
        Each name with its `Site`, or with any object whose `respond` forwards to one. With
        `folder`, only the names.
    folder : str or path, optional
        Where to keep requests and answers, for people to carry. A call raises
        `exceptions.WaitingForSites` until it has all its answers: run it again after each round.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.Federation(["FI", "NO"], folder="exchange")
    >>> try:
    ...     res = sx.SurvReg.from_formula("Surv(time, dead) ~ age + site", data).fit()
    ... except sx.exceptions.WaitingForSites as waiting:
    ...     print(waiting.request.name, waiting.sites)
    round-001-request.json ['FI', 'NO']
    """

    is_private = True

    def __init__(
        self, sites: Mapping[str, Any] | Sequence[str], folder: str | os.PathLike[str] | None = None
    ) -> None:
        is_here = isinstance(sites, Mapping)
        if isinstance(sites, str) or is_here == (folder is not None) or not sites:
            raise TypeError(
                "Give a dict of sites, as in {'FI': site}; or their names and a folder, as in "
                "['FI', 'NO'], folder='exchange'."
            )
        names = list(sites)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"The sites' names must be text, not {listing(names)}.")
        self._sites: dict[str, Any] = (
            dict(sites) if isinstance(sites, Mapping) else dict.fromkeys(names)
        )
        for name, site in self._sites.items():
            if is_here and not hasattr(site, "respond"):
                raise TypeError(f"{name} must be a Site, as in sx.Site(data).")
        is_distinct = len({name.casefold() for name in [*names, REQUEST]}) > len(names)
        if not (is_here or (is_distinct and all(re.fullmatch(r"\w[\w -]*", n) for n in names))):
            raise ValueError(
                "The sites' names go into files' names, so they must differ, and have only "
                f"letters, digits, spaces and hyphens: {listing(names, 12)}."
            )
        self._folder, self.is_by_hand = None if folder is None else Path(folder), folder is not None
        self._rounds: list[Round] = []
        # For each site: the fingerprint of its data, and the first file that gave it.
        self._fingerprints: dict[str, tuple[str, Path]] = {}

    def __repr__(self) -> str:
        return f"Federation of {', '.join(self._sites)}"

    def _opened(self, analysis: Analysis) -> tuple[Holders, Analysis]:
        analysis = analysis.shareable()
        analysis.vet()
        # Each call reads the files afresh.
        return Federation(list(self._sites), self._folder) if self._folder else self, analysis

    def _stand_in(self, analysis: Analysis) -> tuple[Source, dict[str, Any]]:
        return made_up(analysis, self._ask(analysis, Question("summary", {})).values())

    def _replies(
        self, analysis: Analysis, question: Question, also: Sequence[Question]
    ) -> dict[str, Any]:
        if self._folder is None:
            text = json.dumps(to_node(question._asdict()))

            def of_site(name: str) -> Any:
                return parsed_json(self._sites[name].respond(name, analysis.text, text))

            replies = dict(zip(self._sites, map_blocks(of_site, list(self._sites), 2), strict=True))
        else:
            questions = [to_node(each._asdict()) for each in (question, *also)]
            replies = self._from_files(self._folder, json.loads(analysis.text), questions)
        for name, reply in replies.items():
            if "refusal" in reply:
                raise ValueError(f"The site {name} refuses. {reply['refusal'].rstrip('.')}.")
        return {name: from_node(reply) for name, reply in replies.items()}

    def _from_files(self, folder: Path, analysis: Any, questions: list[Any]) -> dict[str, Any]:
        """Each site's reply to the first of the `questions`. A new request has them all.

        A call is run anew after each round, and finds its earlier answers in the folder.
        """
        sites = list(self._sites)
        if not (asked := self._find(analysis, questions[0])):
            self._rounds = _rounds(folder)
            asked = self._find(analysis, questions[0])
        if not asked:
            folder.mkdir(parents=True, exist_ok=True)
            number = self._rounds[-1].number + 1 if self._rounds else 1
            request = {"sites": sites, "id": uuid.uuid4().hex, "questions": questions}
            _write(folder / f"round-{number:03}-{REQUEST}.json", request | {"analysis": analysis})
            return self._from_files(folder, analysis, questions)

        (exchange, at), replies, waiting = asked, {}, {}
        for site in sites:
            if not (path := exchange.answer_path(site)).exists():
                waiting[site] = path
                continue
            content = exchange.answer_of(site)
            data, first = self._fingerprints.setdefault(site, (content["data"], path))
            if data != content["data"]:
                raise ValueError(
                    f"{path} is of other data than {first.name}. Have {site} answer from the same "
                    "data and life table throughout, or start again in a new folder."
                )
            replies[site] = content["answers"][at]
        # After one refusal there is no use in waiting for the others.
        if waiting and not any("refusal" in reply for reply in replies.values()):
            raise WaitingForSites(exchange.path, waiting)
        return replies

    def _find(self, analysis: Any, question: Any) -> tuple[Round, int] | None:
        """The round that asks this question, and its place among that round's."""
        for exchange in self._rounds:
            request = exchange.request
            for at, own in enumerate(request["questions"]):
                is_asked = _is_same(own, question) and request["sites"] == list(self._sites)
                if is_asked and _is_same(request["analysis"], analysis):
                    return exchange, at
        return None


class Site:
    """A registry's rows, which answer a `Federation` with sums and never leave.

    It runs no code from a request, and refuses what would rest on few patients.

    Parameters
    ----------
    data : DataFrame or dict
        The patients. A centre may use any of the columns, so leave out those that it should not.
    life_table : LifeTable, optional
        The site's own population, for a call that gives `age` and `year`.
    min_count : int
        The fewest patients that a term, a group or an interval may rest on.
    log_file : str or path, optional
        A file to which each line of `log` is added. Keep it at the site: errors may quote rows.

    Attributes
    ----------
    log : list of dict
        For each question: its `time`, the `formula`, the `question`, what was `sent`, and the full
        text of any `error` and `warnings`.

    Examples
    --------
    >>> import sm_excess as sx
    >>> data = sx.datasets.load_gbsg()
    >>> sites = {"north": sx.Site(data[:300]), "south": sx.Site(data[300:])}
    >>> res = sx.SurvReg.from_formula("Surv(years, status) ~ nodes", sx.Federation(sites)).fit()
    >>> res.nobs
    686
    """

    def __init__(
        self,
        data: Data,
        life_table: LifeTable | None = None,
        min_count: int = 5,
        log_file: str | os.PathLike[str] | None = None,
    ) -> None:
        check_count("min_count", min_count)
        if not isinstance(life_table, LifeTable | None):
            raise TypeError("life_table must be a LifeTable: see LifeTable.from_frame(frame).")
        self._data, self._table = snapshot(as_frame(data)), life_table
        self._rules, self._log_file = Disclosure(int(min_count)), log_file
        self.log: list[dict[str, Any]] = []
        # The last analysis, under the site's name and its text, and the model's part for it.
        self._last: tuple[tuple[str, str], Analysis, Any] | None = None

    def __repr__(self) -> str:
        return f"Site({len(self._data):,} rows, min_count={self._rules.min_count})"

    def respond(self, name: str, analysis: str, question: str) -> str:
        """The reply to one question. It is all that a `Federation` calls, and all text is JSON.

        Parameters
        ----------
        name : str
            What the federation calls this site.
        analysis, question : str
            The centre's call, and what it wants to know.
        """
        entry: dict[str, Any] = {"time": datetime.now(timezone.utc).isoformat(timespec="seconds")}
        try:
            call, part = self._part(name, analysis, question)
            entry["formula"], asked = call.formula, from_node(parsed_json(question))
            if asked["name"] not in part.questions:
                raise CallError("The question is unknown. Use the same release everywhere.")
            entry["question"] = asked["name"]
            reply, found = Question(asked["name"], asked["arguments"]).put_to(part)
            entry["warnings"] = [str(each) for each in found]
            reply = {"about": part.questions[asked["name"]], **to_node(reply)}
        except Exception as error:
            reply = {"refusal": str(error) if isinstance(error, CallError) else _UNSAID}
            entry["error"] = str(error)
        entry["sent"] = json.dumps(reply)
        self.log.append(entry)
        if self._log_file is not None:
            with Path(self._log_file).open("a", encoding="utf-8") as log:
                print(json.dumps(entry | {"sent": reply}), file=log)
        return entry["sent"]

    def answer(self, folder: str | os.PathLike[str], name: str) -> list[Path]:
        """Answer the requests in a folder that have no sound answer of this site yet.

        Parameters
        ----------
        folder : str or path
            Where the centre's requests are.
        name : str
            What the federation calls this site.

        Returns
        -------
        list of Path
            The files written, to be read by a data steward and sent to the centre.

        Raises
        ------
        ValueError
            If the site refuses the latest request. Its file then tells the centre so.
        """
        rounds = [each for each in _rounds(folder) if name in each.request["sites"]]
        if not rounds:
            raise ValueError(f"{os.fspath(folder)!r} has no request for a site called {name!r}.")
        written = []
        for exchange in rounds:
            is_latest, was_refused = exchange is rounds[-1], False
            with suppress(ValueError, FileNotFoundError):
                earlier = exchange.answer_of(name)
                was_refused = "refusal" in earlier["answers"][0]
                if not (was_refused or (is_latest and earlier["data"] != self._fingerprint)):
                    continue
            request, path = exchange.request, exchange.answer_path(name)
            analysis = json.dumps(request["analysis"])
            answers = [
                json.loads(self.respond(name, analysis, json.dumps(q)))
                for q in request["questions"]
            ]
            if was_refused and "refusal" in answers[0] and not is_latest:
                continue
            header = {"site": name, "request": request["checksum"], "data": self._fingerprint}
            _write(path, header | {"min_count": self._rules.min_count, "answers": answers})
            written.append(path)
            if is_latest and "refusal" in answers[0]:
                error = self.log[-len(answers)]["error"].rstrip(".")
                raise ValueError(f"{name} refuses {exchange.path}: {error}. Send {path.name}.")
        return written

    def _part(self, name: str, text: str, question: str) -> tuple[Analysis, Any]:
        """The vetted analysis, and what answers its questions from these rows."""
        data, names_site = self._data, re.search(r"\bsite\b", text + question)
        if names_site and "site" in data and (data["site"] != name).any():
            raise CallError("Its own column 'site' does not hold its name. Rename that column.")
        last = self._last
        if last is None or last[0] != (name, text):
            try:
                analysis = from_node(parsed_json(text))
            except ValueError as error:
                raise CallError(str(error)) from None
            names = pd.Categorical.from_codes(np.zeros(len(data), np.int8), pd.Index([name]))
            data = data.assign(site=names)
            analysis = self._with_own_table(analysis)
            analysis.vet(data.columns)
            try:
                analysis.call._keywords.columns(data.iloc[:0])
            except ValueError as error:
                raise CallError(str(error).partition(" Its columns")[0]) from None
            part = analysis.kind._part(analysis, data, self._rules)
            last = self._last = (name, text), analysis, part
        return last[1:]

    def _with_own_table(self, analysis: Analysis) -> Analysis:
        given, own = analysis.keywords.get("life_table"), self._table
        if not (given is None or own is None or given.to_frame().equals(own.to_frame())):
            raise CallError("It has a life table of its own. Leave out life_table=, to use that.")
        if not analysis.needs_table:
            return analysis
        if own is None:
            raise CallError("It has no life table. Give one to the Site, or to the call.")
        return replace(analysis, keywords=analysis.keywords | {"life_table": own})

    @cached_property
    def _fingerprint(self) -> str:
        """Tells the centre if the data change between rounds. It is too short to say more."""
        frames = [self._data, *([] if self._table is None else [self._table.to_frame()])]
        sums = [pd.util.hash_pandas_object(own, index=False).to_numpy().sum() for own in frames]
        return hashlib.sha256(np.array(sums).tobytes()).hexdigest()[:4]


def _checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _write(path: Path, content: Mapping[str, Any]) -> None:
    content = {"package": "sm_excess", "format": FORMAT_VERSION, **content}
    text = json.dumps(content | {"checksum": _checksum(content)}, indent=1, ensure_ascii=False)
    write_file(text.encode(), path)


def _read(path: Path, key: str, remedy: str) -> dict[str, Any]:
    """A file's content, if it is whole and has a `key`."""
    try:
        content = parsed_json(read_file(path, MAX_JSON_BYTES + 1))
        is_ours = isinstance(content, dict) and content.get("package") == "sm_excess"
        if not is_ours or key not in content:
            raise ValueError(f"it holds no {key} of sm_excess")
        if content.get("format") != FORMAT_VERSION:
            raise ValueError("another release of sm_excess wrote it")
        signed = {name: value for name, value in content.items() if name != "checksum"}
        if content.get("checksum") != _checksum(signed):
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


def _rounds(folder: str | os.PathLike[str]) -> list[Round]:
    paths = [
        own
        for own in Path(folder).glob("*")
        if re.fullmatch(rf"round-\d+-{REQUEST}\.json", own.name)
    ]
    remedy = "Copy it again, or delete it and run the call again."
    rounds = (Round(path, _read(path, "questions", remedy)) for path in paths)
    return sorted(rounds, key=attrgetter("number"))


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
