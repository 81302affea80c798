"""One call on a campaign: the lock, the ledger, the models and the analyses, without Prefect."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from sobol_core.errors import InputError, ModelError, located
from sobol_core.loop.history import History, Stop
from sobol_core.loop.usage import joint_usage
from sobol_flows.session.stages import CalibrationStage, StagePlan
from sobol_flows.study.sections import Study
from sobol_flows.study.warnings import study_warnings
from sobol_tasks.campaign.analysis import Analysis, OpenBlock, Terms
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import PlatformError
from sobol_tasks.files.text import read_text
from sobol_tasks.ledger.blocks import BlockStore
from sobol_tasks.ledger.calls import begin_call, fail_call
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.earlier import earlier_calibrations
from sobol_tasks.ledger.finished import (
    deciding_settings,
    finished_selection,
    record_earlier_finishes,
)
from sobol_tasks.ledger.generations import open_runs
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.receipts import RUNS_FOLDER
from sobol_tasks.models.recipe import Model, prepare_model
from sobol_tasks.publishing.results import (
    RESULTS_FILE,
    STAGES,
    read_results,
    results_text,
    write_whole,
)
from sobol_tasks.publishing.view import write_report

Directory = str | PathLike[str] | None
_RESULTS_SECONDS = 10.0


def study_models(study: Study) -> list[Model]:
    """The model and then its cheaper levels."""
    names = next(iter(study.variants.values())).input_names
    sections = {"model": study.model} | {f"levels.{n}": s for n, s in enumerate(study.levels)}
    return [prepare_model(settings, names, study.folder, key) for key, settings in sections.items()]


def stage_plans(study: Study) -> dict[str, StagePlan]:
    plans = {}
    for case, variant in study.variants.items():
        with located(_case_key(case)):
            plans[case] = StagePlan(variant)
    return plans


def campaign_folder(study: Study, directory: Directory) -> Path:
    return Path(directory).expanduser().resolve() if directory else study.campaign_folder


def compute_settings(study: Study, workers: int | None) -> ComputeSettings:
    given = study.compute.model_dump(exclude_unset=True)
    with located("compute"):
        if name := given.pop("block", None):
            from sobol_flows.blocks import saved_settings

            given = saved_settings(name) | given
        return ComputeSettings.parse(given | ({} if workers is None else {"workers": workers}))


class Session:
    """Made by `open_session`."""

    def __init__(
        self, study: Study, ledger: Ledger, plans: dict[str, StagePlan], evaluator: Evaluator
    ) -> None:
        self.study, self.ledger, self.plans, self.evaluator = study, ledger, plans, evaluator
        self._analyses: dict[tuple[str, str], Analysis] = {}
        self._written = time.monotonic()
        self.is_out_of_time = False
        self.levels: list[RunStore] = []
        usage = joint_usage(plan.usage for plan in plans.values())
        with ledger.transaction():
            record_earlier_finishes(ledger)
            for level, model in enumerate(evaluator.models):
                store = open_runs(ledger, level, model, OutputRules(model.settings.missing, usage))
                same = (other for other in self.levels if other.generation == store.generation)
                self.levels.append(next(same, store))
            self.stages = {case: plan.waiting() for case, plan in plans.items()}
            text = read_text(study.path) if study.path.is_file() else repr(study)
            self._planned = self._plan()
            self.call = begin_call(ledger, text, self._planned)

    def analyses(self, stage: str) -> Iterator[Analysis]:
        """That stage of each case that has it. Calibration needs the sensitivity stage finished."""
        for case, stages in self.stages.items():
            if stage in stages:
                if (case, stage) not in self._analyses:
                    self._analyses[case, stage] = self._begin(case, stage)
                yield self._analyses[case, stage]

    def has_stage(self, stage: str) -> bool:
        return any(stage in stages for stages in self.stages.values())

    def blocks(self) -> list[OpenBlock]:
        return [block for analysis in self._analyses.values() for block in analysis.blocks]

    def advance(self) -> OpenBlock | None:
        """Go as far as the stored runs allow, and return the block that needs more."""
        for stage in STAGES:
            for analysis in self.analyses(stage):
                while not isinstance(opened := analysis.propose(), Stop):
                    if opened.missing():
                        return opened
                    analysis.estimate()
        return None

    def write_results(self, *, if_due: bool = False) -> None:
        if not if_due or time.monotonic() - self._written > _RESULTS_SECONDS:
            write_whole(self.ledger.folder / RESULTS_FILE, results_text(read_results(self.ledger)))
            self._written = time.monotonic()

    def publish(self) -> None:
        self.write_results()
        write_report(self.ledger)

    def _begin(self, case: str, name: str) -> Analysis:
        plan = self.plans[case]
        study, stage = plan.study, getattr(plan, name)
        screening = self._analyses.get((case, "sensitivity"))

        def calibration(earlier: History | None) -> CalibrationStage:
            assert plan.calibration
            screened = None
            if screening and plan.sensitivity:
                screened = plan.sensitivity.estimate(screening.history), screening.model_history()
            with located("calibration"):
                optimiser = plan.calibration.optimiser(screened, earlier)
            return CalibrationStage(study, optimiser, plan.calibration_usage)

        if name == "calibration":
            stage = calibration(None)
        used = self.levels if name == "sensitivity" else self.levels[:1]
        identity = {
            "seed": study.seed,
            "space": study.space.identity(),
            "models": [[runs.generation, runs.revision] for runs in used],
            "settings": stage.identity,
        }
        terms = Terms(
            self.call,
            deciding_settings(self._planned, case, name),
            [model.settings.give_up_after for model in self.evaluator.models],
        )
        kept = None
        if name == "calibration" and screening and screening.stayed_finished:
            # A later release may select other inputs from the same screening.
            selected = finished_selection(self.ledger, case, identity, terms.settings)
            if selected not in (None, stage.identity["selected"]):
                kept = _other_selection(stage.identity["selected"])
                identity["settings"] = stage.identity | {"selected": selected}
        blocks = BlockStore(self.ledger, case, name, identity, study.space_data)
        if name == "calibration":
            stage = calibration(earlier_calibrations(used[0], study.space, blocks.runs_before))
        analysis = Analysis(stage, case, study.space, blocks, self.levels, terms)
        if kept:
            analysis.keep_stored_answer(kept)
        return analysis

    def _plan(self) -> dict[str, Any]:
        notices = dict.fromkeys(text for plan in self.plans.values() for text in plan.notices)
        return {
            "study": self.study.path.name,
            "title": self.study.title,
            "seed": self.study.seed,
            "models": [
                {"fingerprint": model.fingerprint.digest, "generation": runs.generation}
                | ({"missing": sorted(model.settings.missing)} if model.settings.missing else {})
                for model, runs in zip(self.evaluator.models, self.levels, strict=True)
            ],
            "warnings": [*study_warnings(self.study, self.evaluator.models[0]), *notices],
            "cases": {
                case: {
                    "space": plan.study.space_data,
                    "stages": self.stages[case],
                    "settings": plan.study.model_dump(
                        mode="json", include=set(STAGES), exclude_defaults=True, fallback=repr
                    ),
                }
                for case, plan in self.plans.items()
            },
        }


@contextmanager
def open_session(
    study: Study, directory: Directory = None, workers: int | None = None
) -> Iterator[Session]:
    """Hold the campaign's lock. A failure inside is recorded, and errors name the study."""
    folder = campaign_folder(study, directory)
    with located(file=study.path), ExitStack() as stack:
        models, plans = study_models(study), stage_plans(study)
        compute = compute_settings(study, workers)
        ledger = stack.enter_context(Ledger(folder, writer=True))
        evaluator = Evaluator(models, compute, study.folder, folder / RUNS_FOLDER)
        session = Session(study, ledger, plans, evaluator)
        stack.callback(evaluator.close)
        try:
            yield session
        except BaseException as error:
            evaluator.close()
            with suppress(InputError, PlatformError):  # The disk may be what failed.
                if isinstance(error, Exception):
                    fail_call(ledger, session.call, str(error) or repr(error))
                session.write_results()
                if isinstance(error, ModelError):
                    write_report(ledger)
            raise


def _other_selection(selected: list[str]) -> str:
    return (
        "This calibration finished with the inputs that an earlier release selected; screening "
        f"now selects {', '.join(selected)}. To calibrate those, change calibration.max_runs."
    )


def _case_key(case: str) -> str:
    return f"cases.{case}" if case else ""
