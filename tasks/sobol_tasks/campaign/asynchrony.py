"""Proposing from blocks that are not whole yet, as an asynchronous search does."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from sobol_core.errors import InputError
from sobol_core.failures.giving_up import Tally
from sobol_core.loop.history import Block, History
from sobol_tasks.campaign.in_flight import (
    have_same_constants,
    history_so_far,
    may_join,
    pending_names,
)
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.campaign.stage import LoopStage
from sobol_tasks.campaign.watch import tally_of
from sobol_tasks.ledger.blocks import BlockStore, StoredBlock
from sobol_tasks.ledger.runs import RunStore


class OpenBlocks:
    """The `blocks` that an analysis has stored and not yet taken in, oldest first.

    An asynchronous search adds to them while runs are being made. Until they are whole, it proposes
    from `so_far`: the history with those of their runs that had `ended` at the last `review`. Any
    other stage has one at most. `taken` is always the analysis's history, without them.
    """

    def __init__(
        self,
        stage: LoopStage,
        store: BlockStore,
        runs: RunStore,
        opener: Callable[[Block], OpenBlock],
    ) -> None:
        self._stage, self._store, self._runs, self._opened = stage, store, runs, opener
        self.blocks: list[OpenBlock] = []
        self.ended = Tally()
        self.so_far: History | None = None
        # Whether any block of the analysis was proposed asynchronously.
        self.was_asynchronous = False
        # Whether the ledger has no later block. Until then, nothing may be proposed.
        self.are_latest = False
        # How many runs were stored when the search last had nothing to add to those being made.
        self._declined_at: int | None = None

    def runs_to_come(self, taken: History) -> int:
        return self._room(taken) if self._declined_at is None else 0

    def may_propose_more(self, taken: History) -> bool:
        """A search that had nothing to add first needs another run to end."""
        return self._room(taken) > 0 and self._declined_at != self._runs.count

    def begin_with(self, blocks: list[OpenBlock]) -> None:
        self.blocks, self._declined_at = blocks, None

    def add(self, opened: OpenBlock, taken: History, *, is_asynchronous: bool) -> None:
        pending = pending_names(self.blocks) if is_asynchronous else None
        step = taken.step + len(self.blocks)
        self._store.add(step, opened.block, self._stage.stopping, pending)
        self.blocks.append(opened)
        self.was_asynchronous |= is_asynchronous

    def propose_more(self, taken: History, *, is_failing: bool) -> None:
        """A stop, or a mistake in the study, counts only once the runs that are paid for are in."""
        proposal = None
        if self.so_far and not is_failing:
            with suppress(InputError):
                proposal = self._stage.propose(self.so_far)
        self._declined_at = self._runs.count
        if isinstance(proposal, Block) and len(proposal) <= self._room(taken):
            opened = self._opened(proposal)
            if may_join(opened, self.blocks):
                self.add(opened, taken, is_asynchronous=True)
                opened.fail_undefined()
                self._declined_at = None

    def review(self, raw: History, known: set[bytes]) -> None:
        """`raw` is the taken history as drivers keep it, and `known` has the keys of its runs.

        Nothing is built on a first block, or on a round's first, until it has a success.
        """
        self.ended, self.so_far = Tally(), None
        if not (self.blocks and self._may_grow):
            return
        ended, usage = joined(self.blocks).ended(), self._stage.usage
        keys = [ended.keys[row] for row in ended.rows_not_in(known)]
        self.ended = tally_of(len(keys), ended.runs.causes(keys, usage))
        goes_on = raw.layout.lengths and have_same_constants(raw.blocks[-1], ended.block)
        if goes_on or self.ended.failed < self.ended.runs:
            # The first runs to end may lack what the study needs; the whole block decides that.
            with suppress(InputError):
                so_far = history_so_far(raw, self.blocks, usage)
                self._stage.result(so_far, len(known) + self.ended.runs, None)
                self.so_far = so_far

    def reopened(self, stored: Sequence[StoredBlock], taken: History) -> list[OpenBlock]:
        """The blocks that the last driver left open, as far as the study still calls for them."""
        blocks = [self._opened(each.block) for each in stored]
        if all(opened.is_whole() for opened in blocks):
            return blocks
        if len(stored) == 1 and not stored[0].pending:
            if stored[0].stopping == self._stage.stopping:
                return blocks
            # A looser tolerance or a smaller budget may no longer call for this block.
            self._store.withdraw(taken.step, [])
            return []
        if taken.runs + sum(len(each.block) for each in stored) <= self._stage.budget:
            return blocks
        # These would not be proposed again, so their finished runs must stay with the search.
        ended = [opened.ended() for opened in blocks]
        cut = (each._replace(block=part.block) for each, part in zip(stored, ended, strict=True))
        self._store.withdraw(taken.step, [each for each in cut if len(each.block)])
        return [part for part in ended if part.keys]

    @property
    def _may_grow(self) -> bool:
        return self._stage.is_asynchronous and self.are_latest

    def _room(self, taken: History) -> int:
        if not self._may_grow:
            return 0
        return self._stage.budget - taken.runs - sum(len(each.block) for each in self.blocks)
