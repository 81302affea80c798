"""The one loop on a ledger. It knows nothing of how runs get made."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, NoReturn

from sobol_core.errors import InputError, ModelError
from sobol_core.failures.giving_up import GiveUpRule, Tally
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, EvaluatedBlock, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.loop.returned import varying_scalar
from sobol_core.results.stage import StageResult
from sobol_core.series.placement import Placement
from sobol_tasks.campaign.asynchrony import OpenBlocks
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.campaign.open_block import OpenBlock, joined
from sobol_tasks.campaign.remaking import blocks_in_place_of, is_to_be_remade
from sobol_tasks.campaign.stage import LoopStage
from sobol_tasks.campaign.watch import FailureWatch, tally_of
from sobol_tasks.ledger.blocks import BlockStore, StoredBlock
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.failures import commonest_cause, explain_failures, unchecked_failures
from sobol_tasks.ledger.in_space import stored_keys
from sobol_tasks.ledger.runs import Origin, RunStore
from sobol_tasks.ledger.shapes import input_shape
from sobol_tasks.ledger.summaries import Finish, finish_of, published, with_finish

_FIRST_RUNS_ADVICE = (
    "Fix the cause, or wait out an outage, and run again: they are all made anew. `sobol check` "
    "tries a single run. If the model only runs in a small part of the inputs' ranges, narrow "
    "them or raise [model] give_up_after."
)
_MOST_RUNS_ADVICE = (
    "The runs are kept. Fix the cause and use `sobol retry`, narrow the inputs, or leave a bad "
    "output out of the stage's `outputs`. To go on regardless, set [model] give_up_after above "
    "the budget."
)
_NOT_REPRODUCIBLE = (
    "The search was asynchronous: each proposal depended on which runs had ended, so the seed "
    "alone does not reproduce it. The ledger records what each proposal knew."
)


class Opening(NamedTuple):
    """What a call lends a stage to begin with.

    `levels` are the stores of the models that it runs, each with an entry in `give_up_after`.
    `needed` are the finished analyses of the stages that it needs, where its case has them. A stage
    that finished under these `settings` stays finished. `inheritance` has the runs that were made
    for other inputs.
    """

    ledger: Ledger
    call: int
    levels: Sequence[RunStore]
    give_up_after: Sequence[int]
    needed: Mapping[str, "Analysis"]
    settings: Mapping[str, object]
    inheritance: Inheritance


class Analysis:
    """Call `propose`, get the block's missing runs stored, call `estimate`; repeat.

    `history` is as the stage is shown it, and `watch` is that of the oldest open block. The history
    also holds the `inherited` block of stored runs.

    An asynchronous search opens further blocks while runs are being made. They are taken in, once
    whole, in the order of their proposal. Until then, their runs that have ended are `untaken`.
    """

    watch: FailureWatch

    def __init__(
        self,
        stage: LoopStage,
        case: str,
        space: InputSpace,
        blocks: BlockStore,
        opening: Opening,
        inherited: Block | None = None,
    ) -> None:
        self.stage, self.case, self.space = stage, case, space
        self.stop: Stop | None = None
        self.result: StageResult | None = None
        self._blocks, self._levels, self._opening = blocks, opening.levels, opening
        self.stayed_finished = False
        self._inherited = inherited
        self._rewind()

    def _rewind(self) -> None:
        """To before the first stored block."""
        self.history = self._raw = History(inherited=self._inherited_runs(Layout()))
        self._causes: Counter[str] = Counter()
        self._tally = Tally()
        self._stored, self._is_remaking = self._blocks.stored(), False
        self._taken: list[OpenBlock] = []
        self._keys: set[bytes] = set()
        self._open = OpenBlocks(self.stage, self._blocks, self._levels[0], self._opened)

    @property
    def label(self) -> str:
        return f"{self.stage.name} of {self.case}" if self.case else self.stage.name

    @property
    def runs(self) -> int:
        return len(self._keys)

    @property
    def failed(self) -> int:
        return self._causes.total()

    @property
    def blocks(self) -> list[OpenBlock]:
        return [*self._taken, *self._open.blocks]

    @property
    def untaken(self) -> Tally:
        return self._open.ended

    @property
    def next_step(self) -> int:
        return len(self._taken) + len(self._open.blocks)

    @property
    def last_step(self) -> int:
        return self.next_step - 1

    @property
    def runs_to_come(self) -> int:
        """How many more an asynchronous search may be expected to add to those being made."""
        return self._open.runs_to_come(self.history)

    @property
    def may_propose_more(self) -> bool:
        """Whether to ask an asynchronous search now."""
        return self._open.may_propose_more(self.history)

    def propose(self, *, for_workers: bool = False) -> OpenBlock | Stop:
        """The runs to work on: those of unfinished stored blocks, or else the method's next.

        `for_workers` says that one is free. An asynchronous search then adds a block, from the runs
        that the last `estimate` knew.
        """
        if self.stop:
            return self.stop
        is_asynchronous = for_workers and self.stage.is_asynchronous
        if self._open.blocks:
            if is_asynchronous and self.may_propose_more:
                is_failing = self._rule(0).applies(self._tally + self.untaken)
                self._open.propose_more(self.history, is_failing=is_failing)
            return joined(self._open.blocks)
        self._open.begin_with(self._catch_up())
        if not self._open.blocks:
            proposal = self._earlier_stop() or self.stage.propose(self.history)
            if isinstance(proposal, Stop):
                self._finish(proposal)
                return proposal
            self._open.add(self._opened(proposal), self.history, is_asynchronous=is_asynchronous)
        for opened in self._open.blocks:
            opened.fail_undefined()
        if self.result is None:
            self.result = self._result(None)
            self._blocks.record(self.result.to_data())
        self._watch_oldest()
        for opened in self._open.blocks:
            opened.take_runs_ahead()
        self._open.review(self._raw, self._keys)
        return joined(self._open.blocks)

    def likely_runs(self, count: int) -> OpenBlock:
        """Of the `count` points that will probably follow the open block, those still to run."""
        proposed = self._open.blocks[-1].block
        points = self.stage.likely_points(self.history, proposed, count)
        if not len(points):
            return self._open.blocks[-1].part([])
        likely = self._opened(replace(proposed, points=points))
        undefined, made = self.space.faults(points, proposed.constants), likely.runs.ahead.keys
        rows = (row for row in likely.missing() if row not in undefined)
        return likely.part([row for row in rows if likely.keys[row] not in made])

    def check_runs(self, *, on_trial: bool = False) -> None:
        """Raise if the open block's runs so far show that more would be wasted.

        `on_trial`, a few first runs that all fail are enough; runs made by hand are not.
        """
        runs = self._open.blocks[0].runs
        self._check_scalars(runs)
        if on_trial and self.watch.first_runs_failed():
            self._give_up(runs, self.watch.judged)
        if tally := self.watch.most_runs_failed():
            self._give_up(runs, self.watch.judged, tally)

    def estimate(self) -> None:
        """Take in the oldest open blocks, as far as all their runs are stored."""
        convergence, blocks = {}, self._open.blocks
        had_only_failures = 0 < self.failed == self.runs
        while blocks and blocks[0].is_whole():
            self.check_runs()
            self._take(blocks[0])
            del blocks[0]
            convergence[self.history.step - 1] = self.stage.convergence(self.history, self.runs)
            if blocks:
                self._watch_oldest()
        if had_only_failures and self.failed < self.runs and self._begins_again():
            convergence = {}
        self._open.review(self._raw, self._keys)
        self.result = self._result(None)
        self._blocks.record_steps(convergence, self.result.to_data())

    def run_out_of_time(self) -> None:
        if self.stage.is_asynchronous:
            self.estimate()
        assert self.result
        self._record_stopped(self.result, "time")

    def keep_stored_answer(self, record: type[StageResult], warning: str) -> None:
        """End a finished stage as it was stored, since its answer cannot be worked out again."""
        stored = self._blocks.summary()
        stored["warnings"] = list(dict.fromkeys([*stored["warnings"], warning]))
        self._blocks.amend(stored)
        finish = finish_of(stored)
        assert finish
        self.result = record.from_data(published(stored))
        self.stop, self.stayed_finished = finish.stop, True

    def model_history(self) -> History:
        """The model's own runs with all their good outputs, without those of cheaper levels."""
        usage = self.stage.usage
        if all(taken.block.level == 0 for taken in self._taken):
            return usage.laid_out(self._raw)
        layout = self._levels[0].layout or Layout()
        own = [taken.evaluated(layout) for taken in self._taken if taken.block.level == 0]
        # The indices were found on axes that the cheaper levels had a say in.
        placements = {name: Placement(axis, len(axis)) for name, axis in self.history.layout.axes}
        return replace(usage, placer=lambda *_: placements).laid_out(History(tuple(own), layout))

    def _begins_again(self) -> bool:
        """At the first good run, if the first block failed when no run could test the platform.

        Its runs are made again. If they fail again, the method asks for the same later blocks,
        whose runs are stored.
        """
        runs, first = self._levels[0], self._taken[0]
        if self._open.blocks or not first.block.is_local:
            return False
        if not (keys := unchecked_failures(runs, first.keys)):
            return False
        with self._opening.ledger.transaction():
            runs.set_aside(keys)
            self._blocks.withdraw(0, [])
        runs.reload()
        runs.judge()
        self._rewind()
        return True

    def _watch_oldest(self) -> None:
        opened = self._open.blocks[0]
        level = opened.block.level
        rows, earlier = opened.rows_not_in(self._keys), None if level else self._tally
        self.watch = FailureWatch(opened, rows, self.stage.usage, self._rule(level), earlier)

    def _earlier_stop(self) -> Stop | None:
        """Stopping rules change between releases; what a user has finished must not reopen."""
        finish = None if self.result else finish_of(self._blocks.summary())
        self.stayed_finished = bool(
            finish
            and finish.settings == self._opening.settings
            and finish.failed in (None, self.failed)
            and self.stage.may_stop_by(finish.stop)
        )
        return finish.stop if finish and self.stayed_finished else None

    def _result(self, stop: Stop | None) -> StageResult:
        history = self._open.so_far or self.history
        result = self.stage.result(history, self.runs + self.untaken.runs, stop)
        caveats = [_NOT_REPRODUCIBLE] if self._open.was_asynchronous else []
        result = result.warned(*history.warnings, *caveats)
        return result.warned(commonest_cause(self._causes)) if self._causes else result

    def _record_stopped(self, result: StageResult, by: Literal["time", "failures"]) -> None:
        self._blocks.record(result.model_copy(update={"stopped_by": by}).to_data())

    def _rule(self, level: int) -> GiveUpRule:
        return GiveUpRule(self._opening.give_up_after[level], self.stage.is_search)

    def _check_scalars(self, runs: RunStore) -> None:
        for name, values in runs.scalars.varying().items():
            if name in runs.rules.used(runs.layout or Layout(((name, None),))):
                self._blocks.record(self._result(None).to_data())
                advice = ' Then set on_change = "restart", as the stored runs are wrong.'
                raise InputError(varying_scalar(name, sorted(values)) + advice, "model.vectorized")

    def _give_up(
        self, runs: RunStore, keys: Sequence[bytes], tally: Tally | None = None
    ) -> NoReturn:
        """Without a `tally`, all of the runs `keys` have failed."""
        layout = runs.layout_for(keys)
        runs.judge(layout if layout.lengths else None)
        self._record_stopped(self._result(None), "failures")
        headline, advice = f"The first {len(set(keys))} runs all failed.", _FIRST_RUNS_ADVICE
        if tally and (tally.failed < tally.runs or runs.layout):
            headline = (
                f"Stopped the {self.label}, since {tally.failed:,} of {tally.runs:,} runs failed."
            )
            advice = _MOST_RUNS_ADVICE
        raise ModelError(explain_failures(runs.ledger, runs.generation, headline, advice))

    def _catch_up(self) -> list[OpenBlock]:
        """Take in the stored blocks that were estimated from, and open those that are due."""
        while stored := next(self._stored, None):
            opened = self._opened(stored.block)
            if self._withdraws_needless(stored, opened):
                continue
            due = [stored] if stored.is_estimated else [stored, *self._stored]
            self._open.was_asynchronous |= any(each.pending is not None for each in due)
            if not stored.is_estimated:
                self._open.are_latest = True
                return self._open.reopened(due, self.history)
            if not opened.is_whole():
                return [opened]
            self._take(opened)
        self._open.are_latest = True
        return []

    def _withdraws_needless(self, stored: StoredBlock, opened: OpenBlock) -> bool:
        """After a retry, before a block is paid for: whether it and the later ones are replaced."""
        self._is_remaking = self._is_remaking or is_to_be_remade(opened)
        if not (self._is_remaking and self._taken) or opened.is_whole():
            return False
        rest = [stored, *self._stored]
        new = blocks_in_place_of(rest, self._opened, self.stage, self.history)
        self._stored = iter(rest[1:] if new is None else new)
        if new is not None:
            self.result = self._result(None)  # It is no longer finished, whatever was recorded.
            with self._opening.ledger.transaction():
                self._blocks.withdraw(len(self._taken), new)
                self._blocks.record(self.result.to_data())
        return new is not None

    def _opened(self, block: Block) -> OpenBlock:
        runs, shape = self._levels[block.level], input_shape(self.space, block.constants)
        shape_id = runs.ledger.shape_id(shape)
        origin = Origin(self._opening.call, self._blocks.id, block.level, shape_id)
        return OpenBlock(block, self.space, stored_keys(runs, self.space, block), runs, origin)

    def _take(self, opened: OpenBlock) -> None:
        runs, usage = opened.runs, self.stage.usage
        self._check_scalars(runs)
        keys = [opened.keys[row] for row in opened.rows_not_in(self._keys)]
        causes = runs.causes(keys, usage)
        if runs.layout or causes.total() < len(keys):
            runs.settle_layout(keys)
        elif not opened.block.is_local:
            self._give_up(runs, keys)
        self._taken.append(opened)
        self._keys.update(keys)
        self._causes += causes
        if opened.block.level == 0:
            self._tally += tally_of(len(keys), causes)
        layout = self._shared_layout()
        if layout == self._raw.layout:
            self._raw = self._raw.extended(opened.evaluated(layout))
        else:
            blocks = tuple(taken.evaluated(layout) for taken in self._taken)
            self._raw = History(blocks, layout, self._inherited_runs(layout))
        self.history = usage.shown(self._raw)

    def _inherited_runs(self, layout: Layout) -> EvaluatedBlock | None:
        runs, block = self._levels[0], self._inherited
        if block is None:
            return None
        return runs.evaluated(block, stored_keys(runs, self.space, block), layout)

    def _shared_layout(self) -> Layout:
        levels = sorted({taken.block.level for taken in self._taken})
        first, *others = [(self._levels[level].layout or Layout()).lengths for level in levels]
        shared = tuple(output for output in first if all(output in other for other in others))
        if others and not shared:
            names = " and ".join(str(list(dict(lengths))) for lengths in (first, *others))
            raise InputError(f"the levels give the outputs {names}; name them alike.", "levels")
        return Layout(shared)

    def _finish(self, stop: Stop) -> None:
        stage, history = self.stage, self.history
        self.result = self._result(stop)
        all_failed = history.blocks and self.failed == self.runs
        is_lost = all_failed and not stage.has_answer_from_others(self.result)
        is_wasted = self._rule(0).applies(self._tally, is_finished=True)
        if is_lost or (is_wasted and not self.stayed_finished):
            self._give_up(self._levels[0], self._taken[-1].keys, self._tally)
        finish = Finish(stop, self._opening.settings, self.failed)
        summary = with_finish(self.result.to_data(), finish)
        self._blocks.record(summary, stage.diagnostics(history), stage.surrogate(history))
        self.stop = stop
