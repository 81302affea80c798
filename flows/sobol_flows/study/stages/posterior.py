"""`[posterior]`: which values the data allow, and what the model then predicts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from pydantic import JsonValue

from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.posterior.method import Inference
from sobol_core.calibration.posterior.settings import PosteriorSettings
from sobol_core.calibration.problem.settings import ObservationSettings
from sobol_core.errors import InputError, located
from sobol_core.loop.history import Block, History, Stop
from sobol_core.loop.outputs import Layout
from sobol_core.loop.usage import Usage
from sobol_core.results.posterior import PosteriorSummary
from sobol_flows.study.stages.base import Stage
from sobol_flows.study.stages.calibration import CalibrationStage
from sobol_flows.study.stages.observations import observation_files, read_observations
from sobol_flows.study.stages.sensitivity import SensitivityStage
from sobol_tasks.campaign.analysis import Analysis, Opening
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.ledger.in_space import stored_history


class PosteriorStage(Stage[PosteriorSettings, PosteriorSummary]):
    name = "posterior"
    description = "Which values the data allow, and what the model then predicts."
    section_type = PosteriorSettings
    needs = (SensitivityStage.name, CalibrationStage.name)
    is_search = True
    inherits = True

    method: Inference

    @classmethod
    def files(cls, settings: PosteriorSettings) -> list[str]:
        return observation_files(settings.observations)

    def prepare(self) -> None:
        """The rest waits for `follow`, since the observations may be the calibration's."""
        self.usage, self._section, self._warnings = Usage(), self.name, list[str]()

    def follow(self, needed: Mapping[str, Stage]) -> None:
        observations: ObservationSettings | None = self.settings.observations
        constraints: Sequence[str] = ()
        if calibration := needed.get(CalibrationStage.name):
            constraints = calibration.settings.constraints
            if observations is None and calibration.settings.observations:
                observations, self._section = calibration.settings.observations, calibration.name
            if calibration.settings.alternation:
                self._warnings.append(
                    "The posterior keeps the constants as the study gives them, not as alternation "
                    "updated them. Write the updated values into [inputs], or give them a range."
                )
        case = self.case
        with self._located():
            loaded = observations and read_observations(
                observations, case.folder, self.notices.append
            )
            settings = self.settings.model_copy(update={"observations": loaded})
            self.method = Inference(
                settings, case.space, case.seed, case.summaries, self._section, constraints
            )
        self.identity, self.doubts = self.method.identity, self.method.fit.doubts
        self.budget, self.usage = self.method.budget, self.method.usage

    def check(self, layout: Layout) -> None:
        with self._located():
            self.method.check(layout)

    def warnings(self, layout: Layout) -> Iterable[str]:
        return [*self.method.warnings(layout), *self._all_warnings]

    @property
    def most_at_once(self) -> int:
        return self.method.batch

    def batch_advice(self, size: int) -> str:
        return f"Set posterior.batch = {size}, or use fewer workers."

    def waiting(self) -> PosteriorSummary:
        return PosteriorSummary()

    def inherit(self, inheritance: Inheritance) -> list[Block]:
        return inheritance.every_run()

    def begin(self, opening: Opening) -> Analysis:
        if self._began_unconstrained(opening, "constraints", inherits=self.inherits):
            case, settings = self.case, self.method.settings
            self.method = Inference(settings, case.space, case.seed, case.summaries, self._section)
            self.identity = self.method.identity
            self._warnings.append(
                "An earlier release began this posterior on the whole prior, so its draws and runs "
                "may violate calibration.constraints. In a new campaign, none would."
            )
        blocks = self._blocks(opening)
        inherited = blocks.inherited(lambda: self.inherit(opening.inheritance))
        stored = self.method.stored = stored_history(opening.levels[0], self.case.space, inherited)
        # A retry of the stored runs changes the posterior, so it reopens the stage as its own do.
        kept = (self.usage.succeeded(stored.layout, block.outputs) for block in stored.blocks)
        if failed := sum(int((~succeeded).sum()) for succeeded in kept):
            opening = opening._replace(settings={**opening.settings, "stored_failures": failed})
        return Analysis(self, self.case.name, self.case.space, blocks, opening)

    def propose(self, history: History) -> Block | Stop:
        with self._located():
            return self.method.propose(history)

    def result(self, history: History, runs: int, stop: Stop | None) -> PosteriorSummary:
        with self._located():
            return self.method.result(history, stop).warned(*self._all_warnings)

    def has_answer_from_others(self, result: PosteriorSummary) -> bool:
        return bool(result.parameters or result.categories)

    def diagnostics(self, history: History) -> JsonValue:
        return self.method.diagnose(history).to_data()

    def progress(self, result: PosteriorSummary) -> str:
        return f"means within {result.check.error:.2g} sd" if result.check else ""

    def rows(self, result: PosteriorSummary) -> Sequence[Mapping[str, object]]:
        columns = {"name", "median", "low", "high", "learnt"}
        return [row.model_dump(include=columns) for row in result.parameters]

    @property
    def _all_warnings(self) -> list[str]:
        return [*self._warnings, *_about_constraints(self.method.prior.constraints)]

    @contextmanager
    def _located(self) -> Iterator[None]:
        """A fault in the observations is named under the section that has them."""
        try:
            yield
        except InputError as error:
            section = self._section if error.key.startswith("observations") else self.name
            with located("" if error.key.startswith(f"{self._section}.") else section):
                raise


def _about_constraints(constraints: Constraints) -> Iterator[str]:
    if listed := " and ".join(repr(each.text) for each in constraints.on_inputs):
        yield f"The prior is cut to the points that satisfy {listed}, so every draw and run does."
    if listed := " and ".join(repr(each.text) for each in constraints.on_outputs):
        yield (
            f"The posterior takes no account of {listed}: a constraint on outputs limits only the "
            "calibration's answer."
        )
