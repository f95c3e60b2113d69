"""Keeps the id of a hypothesis from coming to mean another one when the worker is replaced.

A new worker repeats the input since the checkpoint, but with other caches, so it may find other hypotheses, or the
same ones in another order. It therefore numbers them from above every id that has been given out.
"""

from dataclasses import replace
from pathlib import Path
from typing import cast

from ...config import Config
from ...engine import Engine
from ...errors import MergeError
from ...fleet.matches import FLEET_IDS
from ...views import Hypothesis
from .protocol import Ids, Pairs, Request


def pairs_of(hypothesis: Hypothesis) -> Pairs:
    """What it claims, whatever its id."""
    return frozenset((newer, older) for newer, older in hypothesis.pairs.tolist())


class NumberedEngine(Engine):
    """An engine that knows which ids its predecessors gave out."""

    ids = Ids()

    @classmethod
    def opened(cls, path: Path, config: Config, resume: bool = False) -> "NumberedEngine":
        """As `load`, which makes an instance of the class that it is called on."""
        return cast(NumberedEngine, cls.load(path, config, resume=resume))

    def follow(self, ids: Ids) -> None:
        """Before the first input, skip the ids that were given out after this map was saved."""
        state = self._slam.state
        skipped = range(state.hypotheses + 1, ids.highest + 1)
        state.hypotheses = max(state.hypotheses, ids.highest)
        earlier = tuple(span for span in ids.lost if span.start < skipped.start)
        self.ids = replace(ids, lost=(*earlier, skipped) if skipped else earlier)

    def give_out(self, number: int) -> None:
        """Note an id that an operator may know from now on."""
        self.ids = replace(self.ids, highest=max(self.ids.highest, number))

    def decide(self, request: Request) -> Pairs:
        """Accept, reject or undo. Raises MergeError."""
        number = request.hypothesis_id
        if any(number in span for span in self.ids.lost):
            number = self._found_again(request)
        hypothesis = getattr(self, request.action)(number)
        self.give_out(number if number < FLEET_IDS else 0)
        return pairs_of(hypothesis)

    def _found_again(self, request: Request) -> int:
        for hypothesis in (*self.decisions(), *self.view().hypotheses) if request.pairs else ():
            if pairs_of(hypothesis) == request.pairs:
                return hypothesis.id
        why = "with localization_only no checkpoint holds it" if self.config.localization_only else ""
        raise MergeError(
            f"hypothesis {request.hypothesis_id} was lost with a worker, as {why or 'no checkpoint held it yet'}; "
            "if it has been found again, merge_hypotheses lists it under a new id"
        )
