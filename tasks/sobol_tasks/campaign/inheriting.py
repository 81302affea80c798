"""What a new analysis takes over from the runs that were made before an edit, or adopted."""

import json
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sobol_core.calibration.problem.anchor import ANSWERS
from sobol_core.calibration.screening.folding import is_folded
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block
from sobol_core.loop.usage import Usage
from sobol_core.reuse.inheritance import EarlierDesign, best_candidates, inherited_block
from sobol_core.reuse.placing import with_former_values
from sobol_core.sensitivity.registry import method_class
from sobol_core.sensitivity.surrogate.parts.method import SurrogateMethod
from sobol_core.sensitivity.surrogate.parts.state import DesignState, RowsState
from sobol_tasks.ledger.analyses import ADOPTED, StoredAnalysis, all_analyses, method_of
from sobol_tasks.ledger.blocks import inherited_blocks, stored_blocks
from sobol_tasks.ledger.calls import all_calls
from sobol_tasks.ledger.in_space import StoredRun, former_values_in_use, runs_in_space, stored_keys
from sobol_tasks.ledger.runs import RunStore


class Inheritance:
    """The stored `runs`, as seen from `space`. `cases` are all the spaces of today's study.

    Nothing is inherited unless some run in the space was adopted, or made for inputs that the
    study no longer has. So an unedited study gives what it would in a new folder.
    """

    def __init__(self, runs: RunStore, space: InputSpace, cases: Sequence[InputSpace]) -> None:
        self._runs, self._space, self._cases = runs, space, cases
        self._analyses = {analysis.id: analysis for analysis in all_analyses(runs.ledger)}
        self._spaces: dict[str, InputSpace] = {}

    def identity(self, *, is_search: bool) -> dict[str, object]:
        """What begins an analysis anew, so that it can inherit more. Usually empty.

        That is an adoption, or another former value. For a search it is also a later search that
        went on while the study lacked this space, so that undoing an edit loses nothing that was
        found meanwhile. An edit of another case is no reason.
        """
        former = former_values_in_use(self._runs.ledger, self._space)
        parts = {"after": self._latest_source(is_search), "former": former}
        return {key: value for key, value in parts.items() if value}

    def has_begun(self, stage: str, *, is_search: bool) -> bool:
        """Whether such a stage has begun on this space since there was last more to inherit."""
        latest, today = self._latest_source(is_search), self._space
        begun = (a for a in self._analyses.values() if a.stage == stage and a.id > latest)
        return any(
            (then.identity(), then.former) == (today.identity(), today.former)
            for then in map(self._space_of, begun)
        )

    @cached_property
    def inside(self) -> Sequence[StoredRun]:
        return [run for found in runs_in_space(self._runs, self._space) for run in found.runs]

    def every_run(self) -> list[Block]:
        """All the runs in the space, whether or not the study was edited."""
        return [Block(np.array([run.point for run in self.inside]))] if self.inside else []

    def for_search(self, *, any_constants: bool) -> list[Block]:
        """Every run in the space; with `any_constants`, also at other values of the constants."""
        if not self._foreign:
            return []
        found = runs_in_space(self._runs, self._space, any_constants=any_constants)
        if not any(run.analysis in self._foreign for own in found for run in own.runs):
            return []
        blocks = []
        for runs, constants in found:
            for is_answer in (True, False):
                if points := [r.point for r in runs if (r.analysis in self._answers) == is_answer]:
                    blocks.append(Block(np.array(points), {ANSWERS: is_answer}, 0, constants))
        return blocks

    def for_surrogate(self, seed: int, usage: Usage) -> list[Block]:
        """One block at most. Runs under another seed are left, as a new seed asks for a repeat."""
        if not self._foreign:
            return []
        calls = {call.id for call in all_calls(self._runs.ledger) if call.plan["seed"] == seed}
        runs = [
            run
            for run in self.inside
            if run.call in calls or self._analyses[run.analysis].stage == ADOPTED
        ]
        if not any(run.analysis in self._foreign for run in runs):
            return []
        designs = self._designs({run.key for run in self.inside} - {run.key for run in runs})
        candidates = best_candidates(self._space, list(designs.values()))
        if candidates:
            runs = self._apart_from(list(designs)[candidates.source], runs)
        block = inherited_block(self._space, seed, candidates, self._successes(runs, usage))
        return [block] if block else []

    @property
    def follows_edit(self) -> bool:
        """Whether any run was adopted, or made for inputs that the study no longer has."""
        return bool(self._foreign)

    def _latest_source(self, is_search: bool) -> int:
        """The last analysis that `identity` speaks of; 0 if there is none."""
        analyses = self._analyses.values()
        adopted = {each.id for each in analyses if each.stage == ADOPTED}
        searches = {each.id for each in analyses if each.stage == "calibration"}
        away = {
            call.id
            for call in (all_calls(self._runs.ledger) if is_search else ())
            if call.plan.get("inherits")
            and not any(self._is(c["space"], self._space) for c in call.plan["cases"].values())
        }
        if not (adopted or away):
            return 0
        sources = (
            run.analysis
            for run in self.inside
            if run.analysis in adopted or (run.analysis in searches and run.call in away)
        )
        return max(sources, default=0)

    @cached_property
    def _answers(self) -> set[int]:
        """The analyses whose runs a user may hold to be the best so far.

        An earlier search could also answer with a run of the stages before it.
        """
        stages = {number: analysis.stage for number, analysis in self._analyses.items()}
        searches = {number for number, stage in stages.items() if stage == "calibration"}
        before = {n for n in self._foreign if n < max(searches & self._foreign, default=0)}
        return searches | before | {n for n, stage in stages.items() if stage == ADOPTED}

    @cached_property
    def _foreign(self) -> set[int]:
        return {number for number, each in self._analyses.items() if self._is_foreign(each)}

    def _is_foreign(self, analysis: StoredAnalysis) -> bool:
        if analysis.stage == ADOPTED:
            return True
        return not any(self._is(analysis.space, case) for case in self._cases)

    def _is(self, text: str, space: InputSpace) -> bool:
        return with_former_values(self._parsed(text), self._space).identity() == space.identity()

    def _space_of(self, analysis: StoredAnalysis) -> InputSpace:
        return self._parsed(analysis.space)

    def _parsed(self, text: str) -> InputSpace:
        """Without its formulas, which have no part in where a run lies."""
        if text not in self._spaces:
            stored = json.loads(text)
            self._spaces[text] = InputSpace.parse(stored["inputs"], stored["groups"])
        return self._spaces[text]

    @cached_property
    def _surrogate_blocks(self) -> dict[int, list[Block]]:
        """By analysis: the blocks of the model itself, for each that fitted a surrogate."""
        ledger, found = self._runs.ledger, {}
        for number, analysis in self._analyses.items():
            method = method_of(ledger, number) if analysis.stage == "sensitivity" else None
            if method and issubclass(method_class(method), SurrogateMethod):
                blocks = (stored.block for stored in stored_blocks(ledger, number))
                found[number] = [block for block in blocks if block.level == 0]
        return found

    def _designs(self, barred: set[bytes]) -> dict[int, EarlierDesign]:
        """By analysis: its whole blocks. Of one that was cut short, the quick runs came first."""
        designs = {}
        for number, blocks in self._surrogate_blocks.items():
            space, whole = self._space_of(self._analyses[number]), []
            for block in filter(_is_space_filling, blocks):
                keys = stored_keys(self._runs, space, block)
                if not all(key in self._runs and key not in barred for key in keys):
                    break
                whole.append(block.points)
            if whole:
                designs[number] = EarlierDesign(space, np.concatenate(whole))
        return designs

    def _apart_from(self, chosen: int, runs: Sequence[StoredRun]) -> list[StoredRun]:
        """Without the runs that are tied to the `chosen` analysis's design by how they were made.

        Pick-freeze and folding vary a design's own rows. And designs that inherited nothing share
        their points in the unit cube, so those of two spaces are near copies, as two cases' may be.
        """
        parent, tied = self._analyses[chosen], set()
        own, vetted = self._space_of(parent), set()
        for block in inherited_blocks(self._runs.ledger, chosen):
            vetted.update(stored_keys(self._runs, own, block))
        for number, blocks in self._surrogate_blocks.items():
            analysis, space = self._analyses[number], self._space_of(self._analyses[number])
            is_other = parent.inherits or space.identity() != own.identity()
            for block in blocks:
                if RowsState.describes(block) or is_folded(block):
                    tied.update(stored_keys(self._runs, space, block))
                elif is_other and not analysis.inherits:
                    tied.update(set(stored_keys(self._runs, space, block)) - vetted)
        return [run for run in runs if run.key not in tied]

    def _successes(self, runs: Sequence[StoredRun], usage: Usage) -> np.ndarray:
        keys = [run.key for run in runs]
        layout = self._runs.layout or self._runs.layout_for(keys)
        points = np.array([run.point for run in runs]).reshape(len(runs), self._space.dimension)
        if not layout.lengths:
            return points[:0]
        return points[usage.succeeded(layout, self._runs.outputs(keys, layout))]


def _is_space_filling(block: Block) -> bool:
    return not (RowsState.describes(block) or is_folded(block) or DesignState.of(block).adaptive)
