"""The centre's side of a fit across sites."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sm_excess.data.source import Source
from sm_excess.messages import listing
from sm_excess.numerics.parallel import map_blocks
from sm_excess.sites.analysis import Analysis, Holders, Question
from sm_excess.sites.folder import REQUEST, Folder
from sm_excess.sites.stand_in import made_up
from sm_excess.storage.saved import from_node, parsed_json, to_node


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
        if (
            isinstance(sites, str)
            or isinstance(sites, Mapping) == (folder is not None)
            or not sites
        ):
            raise TypeError(
                "Give a dict of sites, as in {'FI': site}; or their names and a folder, as in "
                "['FI', 'NO'], folder='exchange'."
            )
        names = list(sites)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"The sites' names must be text, not {listing(names)}.")
        if isinstance(sites, Mapping) and (
            others := [k for k in sites if not hasattr(sites[k], "respond")]
        ):
            raise TypeError(f"{others[0]} must be a Site, as in sx.Site(data).")
        is_distinct = len({name.casefold() for name in [*names, REQUEST]}) > len(names)
        if folder is not None and not (
            is_distinct and all(re.fullmatch(r"\w[\w -]*", n) for n in names)
        ):
            raise ValueError(
                "The sites' names go into files' names, so they must differ, and have only "
                f"letters, digits, spaces and hyphens: {listing(names, 12)}."
            )
        self._sites: dict[str, Any] = (
            dict(sites) if isinstance(sites, Mapping) else dict.fromkeys(names)
        )
        self._folder = None if folder is None else Folder(Path(folder), names)
        self.is_by_hand = folder is not None

    def __repr__(self) -> str:
        return f"Federation of {', '.join(self._sites)}"

    def _opened(self, analysis: Analysis) -> tuple[Holders, Analysis]:
        analysis = analysis.shareable()
        analysis.vet()
        if self._folder is None:
            return self, analysis
        # Each call reads the files afresh.
        return Federation(list(self._sites), self._folder.path), analysis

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
            replies = self._folder.replies(json.loads(analysis.text), questions)
        for name, reply in replies.items():
            if "refusal" in reply:
                raise ValueError(f"The site {name} refuses. {reply['refusal'].rstrip('.')}.")
        return {name: from_node(reply) for name, reply in replies.items()}
