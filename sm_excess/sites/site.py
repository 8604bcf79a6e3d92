"""A registry's side of a fit across sites."""

from __future__ import annotations

import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sm_excess.data.frames import Data, as_frame, snapshot
from sm_excess.messages import check_count
from sm_excess.population.table import LifeTable
from sm_excess.sites import folder as files
from sm_excess.sites.analysis import Analysis, Question
from sm_excess.sites.disclosure import Disclosure, RefusalError
from sm_excess.storage.saved import from_node, parsed_json, to_node

_UNSAID = (
    "It cannot use the request with its rows, as when a status is not 0 or 1, or a time is "
    "negative. The reason may describe patients, so it is only in the site's own log."
)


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
                raise RefusalError("The question is unknown. Use the same release everywhere.")
            entry["question"] = asked["name"]
            reply, found = Question(asked["name"], asked["arguments"]).put_to(part)
            entry["warnings"] = [str(each) for each in found]
            reply = {"about": part.questions[asked["name"]], **to_node(reply)}
        except Exception as error:
            reply = {"refusal": str(error) if isinstance(error, RefusalError) else _UNSAID}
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
        rounds = [each for each in files.rounds(folder) if name in each.request["sites"]]
        if not rounds:
            raise ValueError(f"{os.fspath(folder)!r} has no request for a site called {name!r}.")
        written = []
        for exchange in rounds:
            with suppress(ValueError, FileNotFoundError):
                earlier = exchange.answer_of(name)
                is_stale = exchange is rounds[-1] and earlier["data"] != self._fingerprint
                if not is_stale and "refusal" not in earlier["answers"][0]:
                    continue
            request, path = exchange.request, exchange.answer_path(name)
            analysis = json.dumps(request["analysis"])
            answers = [
                json.loads(self.respond(name, analysis, json.dumps(q)))
                for q in request["questions"]
            ]
            header = {"site": name, "request": request["checksum"], "data": self._fingerprint}
            files.write(path, header | {"min_count": self._rules.min_count, "answers": answers})
            written.append(path)
            if exchange is rounds[-1] and "refusal" in answers[0]:
                error = self.log[-len(answers)]["error"].rstrip(".")
                raise ValueError(f"{name} refuses {exchange.path}: {error}. Send {path.name}.")
        return written

    def _part(self, name: str, text: str, question: str) -> tuple[Analysis, Any]:
        """The vetted analysis, and what answers its questions from these rows."""
        data = self._data
        if (
            "site" in data
            and re.search(r"\bsite\b", text + question)
            and (data["site"] != name).any()
        ):
            raise RefusalError("Its own column 'site' does not hold its name. Rename that column.")
        last = self._last
        if last is None or last[0] != (name, text):
            try:
                analysis = from_node(parsed_json(text))
            except ValueError as error:
                raise RefusalError(str(error)) from None
            names = pd.Categorical.from_codes(np.zeros(len(data), np.int8), pd.Index([name]))
            data = data.assign(site=names)
            analysis = self._with_own_table(analysis)
            analysis.vet(data.columns)
            try:
                analysis.call._keywords.columns(data.iloc[:0])
            except ValueError as error:
                raise RefusalError(str(error).partition(" Its columns")[0]) from None
            part = analysis.kind._part(analysis, data, self._rules)
            last = self._last = (name, text), analysis, part
        return last[1:]

    def _with_own_table(self, analysis: Analysis) -> Analysis:
        given, own = analysis.keywords.get("life_table"), self._table
        if not (given is None or own is None or given.to_frame().equals(own.to_frame())):
            raise RefusalError(
                "It has a life table of its own. Leave out life_table=, to use that."
            )
        if not analysis.needs_table:
            return analysis
        if own is None:
            raise RefusalError("It has no life table. Give one to the Site, or to the call.")
        return replace(analysis, keywords=analysis.keywords | {"life_table": own})

    @cached_property
    def _fingerprint(self) -> str:
        """Tells the centre if the data change between rounds. It is too short to say more."""
        frames = [self._data, *([] if self._table is None else [self._table.to_frame()])]
        sums = [pd.util.hash_pandas_object(own, index=False).to_numpy().sum() for own in frames]
        return hashlib.sha256(np.array(sums).tobytes()).hexdigest()[:4]
