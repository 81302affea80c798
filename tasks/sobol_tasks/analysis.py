"""The one loop on a ledger. It knows nothing of how runs get made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sobol_core.errors import InputError, ModelError
from sobol_core.inputs.space import InputSpace
from sobol_core.loop import Block, EvaluatedBlock, History, Stop
from sobol_core.outputs import Layout
from sobol_tasks.ledger.blocks import BlockStore
from sobol_tasks.ledger.failures import explain_failures
from sobol_tasks.ledger.keys import run_keys
from sobol_tasks.ledger.runs import Origin, RunStore
from sobol_tasks.ledger.shapes import input_shape
from sobol_tasks.models.messages import Outcome


class Stage(Protocol):
    """A method, with what the ledger keeps of its answers. `runs` counts distinct runs."""

    name: str
    budget: int
    stopping: Any

    def propose(self, history: History) -> Block | Stop: ...

    def summary(self, history: History, runs: int, stop: Stop | None) -> dict[str, Any]: ...

    def convergence(self, history: History, runs: int) -> Any: ...

    def diagnostics(self, history: History) -> Any: ...

    def surrogate(self, history: History) -> Any: ...


@dataclass(frozen=True, eq=False)
class OpenBlock:
    """A stored block, with the keys of its runs and the store that they go to."""

    block: Block
    space: InputSpace
    keys: Sequence[bytes]
    runs: RunStore
    origin: Origin

    def missing(self) -> list[int]:
        """The rows still to run, each distinct point once."""
        rows: dict[bytes, int] = {}
        for row, key in enumerate(self.keys):
            if key not in self.runs:
                rows.setdefault(key, row)
        return list(rows.values())

    def store(self, rows: Sequence[int], outcomes: Sequence[Outcome]) -> list[Outcome]:
        outcomes = [self.runs.conformed(outcome) for outcome in outcomes]
        keys = [self.keys[row] for row in rows]
        self.runs.store(self.origin, keys, self.block.points[list(rows)], outcomes)
        return outcomes


class Analysis:
    """Call `propose`, get the block's missing runs stored, call `estimate`; repeat."""

    def __init__(
        self,
        stage: Stage,
        case: str,
        space: InputSpace,
        blocks: BlockStore,
        levels: Sequence[RunStore],
        call: int,
    ) -> None:
        self.stage, self.case, self.space = stage, case, space
        self.history = History()
        self.stop: Stop | None = None
        self.summary: Mapping[str, Any] = {}
        self._blocks, self._levels, self._call = blocks, levels, call
        self._stored = blocks.stored()
        self._taken: list[OpenBlock] = []
        self._keys: set[bytes] = set()
        self._open: OpenBlock | None = None

    @property
    def label(self) -> str:
        return f"{self.stage.name} of {self.case}" if self.case else self.stage.name

    @property
    def runs(self) -> int:
        return len(self._keys)

    @property
    def blocks(self) -> list[OpenBlock]:
        return [*self._taken, *([self._open] if self._open else [])]

    def propose(self) -> OpenBlock | Stop:
        """The block to work on: an unfinished stored one, or else the method's next."""
        if known := self._open or self.stop:
            return known
        opened = self._catch_up()
        if opened is None:
            proposal = self.stage.propose(self.history)
            if isinstance(proposal, Stop):
                self._finish(proposal)
                return proposal
            self._blocks.add(self.history.step, proposal, self.stage.stopping)
            opened = self._opened(proposal)
        if not self.summary:
            self.summary = self.stage.summary(self.history, self.runs, None)
            self._blocks.record(self.summary)
        self._open = opened
        return opened

    def estimate(self) -> None:
        """Take in the open block, all of whose runs are stored."""
        assert self._open
        self._take(self._open)
        self._open = None
        self.summary = self.stage.summary(self.history, self.runs, None)
        convergence = self.stage.convergence(self.history, self.runs)
        self._blocks.record_step(self.history.step - 1, convergence, self.summary)

    def model_history(self) -> History:
        """The model's own runs with all their outputs, without those of cheaper levels."""
        if all(taken.block.level == 0 for taken in self._taken):
            return self.history
        layout = self._levels[0].layout or Layout()
        own = [_evaluated(taken, layout) for taken in self._taken if taken.block.level == 0]
        return History(tuple(own), layout)

    def _catch_up(self) -> OpenBlock | None:
        for block, stopping, is_estimated in self._stored:
            opened = self._opened(block)
            is_whole = all(key in opened.runs for key in opened.keys)
            if is_whole and is_estimated:
                self._take(opened)
            elif is_whole or is_estimated or stopping == self.stage.stopping:
                return opened
            else:
                # A looser tolerance or a smaller budget may no longer call for this block.
                self._blocks.withdraw(self.history.step)
        return None

    def _opened(self, block: Block) -> OpenBlock:
        runs, shape = self._levels[block.level], input_shape(self.space, block.constants)
        origin = Origin(self._call, self._blocks.id, block.level, runs.ledger.shape_id(shape))
        return OpenBlock(block, self.space, run_keys(runs.salt, shape, block.points), runs, origin)

    def _take(self, opened: OpenBlock) -> None:
        opened.runs.settle_layout(opened.keys)
        if opened.runs.layout is None:
            raise ModelError(explain_failures(opened.runs.ledger, opened.runs.generation))
        self._taken.append(opened)
        self._keys.update(opened.keys)
        layout = self._shared_layout()
        if layout == self.history.layout:
            self.history = self.history.extended(_evaluated(opened, layout))
        else:
            self.history = History(tuple(_evaluated(b, layout) for b in self._taken), layout)

    def _shared_layout(self) -> Layout:
        levels = sorted({taken.block.level for taken in self._taken})
        first, *others = [(self._levels[level].layout or Layout()).lengths for level in levels]
        shared = tuple(output for output in first if all(output in other for other in others))
        if not shared:
            names = " and ".join(str(list(dict(lengths))) for lengths in (first, *others))
            raise InputError(f"the levels give the outputs {names}; name them alike.", "levels")
        return Layout(shared)

    def _finish(self, stop: Stop) -> None:
        history = self.history
        self.summary = self.stage.summary(history, self.runs, stop)
        # A calibration may have its best point from the runs of other stages.
        if history.blocks and not history.succeeded.any() and not self.summary.get("best"):
            runs = self._taken[-1].runs
            raise ModelError(explain_failures(runs.ledger, runs.generation))
        self._blocks.record(
            self.summary, self.stage.diagnostics(history), self.stage.surrogate(history)
        )
        self.stop = stop


def _evaluated(opened: OpenBlock, layout: Layout) -> EvaluatedBlock:
    outputs, own = opened.runs.outputs(opened.keys), opened.runs.layout
    if own and own != layout:
        outputs = outputs[:, own.select(layout.names)[1]]
    return opened.block.evaluated(outputs)
