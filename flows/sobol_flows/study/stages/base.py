"""A stage of a study, from its section in the file to its analysis on the ledger.

A subclass that is listed in `STAGES` gets its section in studies and cases, its Prefect subflow,
its part in `sobol check`, and its place in the results. `sweep.py` is the smallest example.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from sobol_core.arrays import Floats
from sobol_core.errors import located
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.method import Method
from sobol_core.loop.outputs import Layout
from sobol_core.series.summaries import Summary
from sobol_core.settings import Settings
from sobol_tasks.campaign.analysis import Analysis, Opening
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.campaign.stage import LoopStage, Result
from sobol_tasks.ledger.blocks import BlockStore
from sobol_tasks.ledger.finished import was_under_constraints

Section = TypeVar("Section", bound=Settings)


@dataclass(frozen=True)
class StudyCase:
    """What the stages of one case share. Paths are relative to `folder`; `costs` is by level."""

    name: str
    seed: int
    space: InputSpace
    space_data: str
    folder: Path
    costs: Sequence[float]
    summaries: tuple[Summary, ...] = ()


class Stage(LoopStage[Result], Generic[Section, Result]):
    """One section of one case. It is built before anything is stored, so bad keys are met early.

    A subclass defines `prepare` and `result`. A new `identity` means a new analysis; it starts as
    the keys of the section that are not among its `stopping_keys`.
    """

    # The type of its section, as pydantic is to read it, and that section's line in the reference.
    section_type: ClassVar[Any]
    description: ClassVar[str]
    # The stages that must have finished before it, if the study has them, in their order.
    needs: ClassVar[tuple[str, ...]] = ()
    runs_cheaper_levels: ClassVar[bool] = False

    method: Method
    # Whether it can use runs that it did not ask for. If so, it defines `inherit`.
    inherits = False

    def __init__(self, settings: Section, case: StudyCase) -> None:
        self.settings, self.case = settings, case
        self.notices: list[str] = []  # Of its files, for the campaign's warnings.
        self.doubts: Sequence[str] = ()  # Known before any run, for `sobol check`.
        # Defaults are left out, so that a release with one more key still finds the analysis.
        self.identity = settings.model_dump(mode="json", exclude_defaults=True, fallback=repr)
        keys = sorted(self.identity.keys() & getattr(settings, "stopping_keys", set()))
        self.stopping = {key: self.identity.pop(key) for key in keys}
        with located(self.name):
            self.prepare()
        self.usage = replace(self.usage, summaries=case.summaries)

    @classmethod
    def files(cls, settings: Section) -> list[str]:
        """The tables that such a section reads, which no command may overwrite."""
        return []

    @abstractmethod
    def prepare(self) -> None:
        """Set `budget`, `usage`, and `method` unless that waits for `begin`; add to `identity`."""

    def follow(self, needed: Mapping[str, "Stage"]) -> None:
        """Ask something of the stages that it needs, before any of them begins."""

    def allowed_point(self, point: Floats) -> Floats:
        """Where `sobol check` is to make its run, in place of a point that this stage forbids."""
        return point

    def check(self, layout: Layout) -> None:
        """Raise `InputError` unless a model with these outputs will do."""
        with located(f"{self.name}.outputs"):
            layout.select(self.usage.names or ())

    def warnings(self, layout: Layout) -> Iterable[str]:
        """What `sobol check` is to say of a model with these outputs."""
        return ()

    @property
    def most_at_once(self) -> int:
        """The runs that it can keep going together, for an estimate of its time."""
        return self.budget

    def batch_advice(self, size: int) -> str | None:
        """How to keep `size` runs going, if a `batch` in the study sets `most_at_once`."""
        return None

    def waiting(self) -> Result:
        """Its results before it has begun."""
        return self.result(History(), 0, None)

    def inherit(self, inheritance: Inheritance) -> list[Block]:
        """The runs that a new analysis would take over, of those made for other inputs."""
        return []

    def begin(self, opening: Opening) -> Analysis:
        """Find its analysis in the ledger, or begin one."""
        blocks = self._blocks(opening)
        inherited = blocks.inherited(lambda: self.inherit(opening.inheritance))
        return Analysis(self, self.case.name, self.case.space, blocks, opening, *inherited)

    def propose(self, history: History) -> Block | Stop:
        with located(self.name):
            return self.method.propose(history)

    def _whole_identity(self, opening: Opening) -> dict[str, object]:
        # Left out where empty, so that the analyses of format 1 are still found.
        added = {
            "summaries": self._deciding_summaries(),
            "inherits": self.inherits and opening.inheritance.identity(is_search=self.is_search),
        }
        return {key: value for key, value in added.items() if value} | {
            "seed": self.case.seed,
            "space": self.case.space.identity(),
            "models": [[runs.generation, runs.revision] for runs in opening.levels],
            "settings": self.identity,
        }

    def _began_unconstrained(self, opening: Opening, key: str, *, inherits: bool) -> bool:
        """Whether a release that did not keep this stage to the constraints on inputs has begun it.

        Its identity lacked the `key`. It must go on as it began, or it would pay for runs again.
        """
        if key not in self.identity:
            return False
        former = copy(self)
        former.identity = {name: value for name, value in self.identity.items() if name != key}
        former.inherits = inherits
        identity = former._whole_identity(opening)
        return was_under_constraints(
            opening.ledger, self.case.name, self.name, identity, opening.settings
        )

    def _deciding_summaries(self) -> list[Summary]:
        """Those whose change makes a new analysis."""
        return sorted(self.usage.used_summaries(Layout()))

    def _blocks(self, opening: Opening) -> BlockStore:
        case, identity = self.case, self._whole_identity(opening)
        return BlockStore(opening.ledger, case.name, self.name, identity, case.space_data)
