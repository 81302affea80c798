"""One call on a campaign: the lock, the ledger, the models and the analyses, without Prefect."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path

from sobol_core.errors import InputError, ModelError, located
from sobol_core.loop.history import Stop
from sobol_core.loop.usage import joint_usage
from sobol_flows.study.sections import Study
from sobol_flows.study.stages import STAGES
from sobol_flows.study.stages.base import Stage
from sobol_flows.study.warnings import study_warnings
from sobol_tasks.campaign.analysis import Analysis, Opening
from sobol_tasks.campaign.evaluation import Evaluator
from sobol_tasks.campaign.inheriting import Inheritance
from sobol_tasks.campaign.jobs import drop_jobs, end_jobs, settle_jobs
from sobol_tasks.campaign.open_block import OpenBlock
from sobol_tasks.campaign.progress import say
from sobol_tasks.compute.settings import ComputeSettings, merged_keys
from sobol_tasks.errors import PlatformError
from sobol_tasks.files.text import read_text
from sobol_tasks.files.writing import write_whole
from sobol_tasks.ledger.calls import (
    CallPlan,
    PlannedCase,
    PlannedModel,
    begin_call,
    changed_versions,
    fail_call,
)
from sobol_tasks.ledger.database import Ledger
from sobol_tasks.ledger.finished import deciding_settings, record_earlier_finishes
from sobol_tasks.ledger.generations import open_runs
from sobol_tasks.ledger.jobs import JobTable
from sobol_tasks.ledger.runs import RunStore
from sobol_tasks.ledger.verdicts import OutputRules
from sobol_tasks.models.receipts import RUNS_FOLDER
from sobol_tasks.models.recipe import PreparedModel, prepare_model
from sobol_tasks.publishing.results import RESULTS_FILE, read_results, results_text
from sobol_tasks.publishing.view import write_report

Directory = str | PathLike[str] | None
_RESULTS_SECONDS = 10.0  # Between writings of results.json, which quick blocks would wait for.


def study_models(study: Study) -> list[PreparedModel]:
    """The model and then its cheaper levels."""
    space = next(iter(study.variants.values())).space
    sections = {"model": study.model} | {f"levels.{n}": s for n, s in enumerate(study.levels)}
    return [
        prepare_model(settings, space.model_names, study.folder, key, space.derived)
        for key, settings in sections.items()
    ]


def campaign_folder(study: Study, directory: Directory) -> Path:
    return Path(directory).expanduser().resolve() if directory else study.campaign_folder


def compute_settings(study: Study, workers: int | None) -> ComputeSettings:
    given = study.compute.model_dump(exclude_unset=True)
    with located("compute"):
        if name := given.pop("block", None):
            from sobol_flows.blocks import saved_settings

            given = merged_keys(saved_settings(name), given)
        return ComputeSettings.parse(given | ({} if workers is None else {"workers": workers}))


class Session:
    """Made by `open_session`."""

    def __init__(
        self,
        study: Study,
        ledger: Ledger,
        stages: Sequence[Stage],
        evaluator: Evaluator,
        earlier_call: int | None = None,
    ) -> None:
        self.study, self.ledger, self.stages, self.evaluator = study, ledger, stages, evaluator
        self._analyses: dict[tuple[str, str], Analysis] = {}
        self._written = time.monotonic()
        self.is_out_of_time = False
        self.levels: list[RunStore] = []
        usage = joint_usage(stage.usage for stage in stages)
        with ledger.transaction():
            record_earlier_finishes(ledger)
            is_anew = earlier_call is None and not JobTable(ledger).are_awaited()
            for level, model in enumerate(evaluator.models):
                rules = OutputRules(model.settings.missing, usage)
                store = open_runs(ledger, level, model, rules, is_anew=is_anew)
                same = (other for other in self.levels if other.generation == store.generation)
                self.levels.append(next(same, store))
            text = read_text(study.path) if study.path.is_file() else repr(study)
            self._plan = self._call_plan()
            changed = changed_versions(ledger)
            self.call = begin_call(ledger, text, self._plan, earlier_call)
        if changed:
            say(
                f"This campaign last ran under other versions: {', '.join(changed)}. Its runs are "
                "kept, but designs and estimates may differ from what those would have given.\n"
            )

    def analyses(self, name: str) -> Iterator[Analysis]:
        """That stage of each case that has it. The stages that it needs must have finished."""
        for stage in self.stages:
            if stage.name == name:
                key = stage.case.name, name
                if key not in self._analyses:
                    self._analyses[key] = stage.begin(self._opening(stage))
                yield self._analyses[key]

    def has_stage(self, name: str) -> bool:
        return any(stage.name == name for stage in self.stages)

    def blocks(self) -> list[OpenBlock]:
        return [block for analysis in self._analyses.values() for block in analysis.blocks]

    def advance(
        self, take_in: Callable[[Analysis, OpenBlock], None] | None = None
    ) -> OpenBlock | None:
        """Go as far as the stored runs allow, and return the block that needs more.

        `take_in` may store runs of each block first.
        """
        for kind in STAGES:
            for analysis in self.analyses(kind.name):
                while not isinstance(opened := analysis.propose(), Stop):
                    if take_in:
                        take_in(analysis, opened)
                    if opened.missing():
                        return opened
                    analysis.estimate()
        return None

    def write_results(self, *, if_due: bool = False) -> None:
        if not if_due or time.monotonic() - self._written > _RESULTS_SECONDS:
            write_whole(self.ledger.folder / RESULTS_FILE, results_text(read_results(self.ledger)))
            self._written = time.monotonic()

    def cancel(self) -> None:
        """Stop every run, also those that would outlive the driver."""
        self.evaluator.close()
        end_jobs(self.ledger)

    def publish(self) -> None:
        self.write_results()
        write_report(self.ledger)

    def _opening(self, stage: Stage) -> Opening:
        case = stage.case.name
        sections = self._plan["cases"][case]["settings"]
        deciding = deciding_settings(self._plan, case, stage.name)
        deciding |= {need: sections.get(need) for need in stage.needs}
        give_up_after = [model.settings.give_up_after for model in self.evaluator.models]
        needed = {n: self._analyses[case, n] for n in stage.needs if (case, n) in self._analyses}
        levels = self.levels if stage.runs_cheaper_levels else self.levels[:1]
        spaces = [each.case.space for each in self.stages]
        inheritance = Inheritance(self.levels[0], stage.case.space, spaces)
        return Opening(self.ledger, self.call, levels, give_up_after, needed, deciding, inheritance)

    def _call_plan(self) -> CallPlan:
        study, models = self.study, self.evaluator.models
        notices = dict.fromkeys(text for stage in self.stages for text in stage.notices)
        return CallPlan(
            study=study.path.name,
            title=study.title,
            seed=study.seed,
            models=list(map(_planned_model, models, self.levels)),
            warnings=[*study_warnings(study, models[0]), *notices],
            cases={case: self._planned_case(case) for case in study.variants},
            inherits=True,
        )

    def _planned_case(self, case: str) -> PlannedCase:
        study = self.study.variants[case]
        own = [stage for stage in self.stages if stage.case.name == case]
        names = {stage.name for stage in own}
        settings = study.model_dump(
            mode="json", include=names, exclude_defaults=True, fallback=repr
        )
        waiting = {stage.name: stage.waiting().to_data() for stage in own}
        return PlannedCase(space=study.space_data, stages=waiting, settings=settings)


def _planned_model(model: PreparedModel, runs: RunStore) -> PlannedModel:
    planned = PlannedModel(fingerprint=model.fingerprint.digest, generation=runs.generation)
    if model.settings.missing:
        planned["missing"] = sorted(model.settings.missing)
    if model.settings.summaries:
        planned["summaries"] = model.settings.summaries
    return planned


@contextmanager
def open_session(
    study: Study,
    directory: Directory = None,
    workers: int | None = None,
    *,
    earlier_call: int | None = None,
) -> Iterator[Session]:
    """Hold the campaign's lock. A failure inside is recorded, and errors name the study.

    With an `earlier_call`, this session is a further part of that one.
    """
    folder = campaign_folder(study, directory)
    with located(file=study.path), ExitStack() as stack:
        models, stages = study_models(study), study.build_stages()
        compute = compute_settings(study, workers)
        ledger = stack.enter_context(Ledger(folder, writer=True))
        evaluator = Evaluator(models, compute, study.folder, folder / RUNS_FOLDER, ledger)
        session = Session(study, ledger, stages, evaluator, earlier_call)
        stack.callback(settle_jobs, ledger)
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
                    drop_jobs(ledger)
                    write_report(ledger)
            raise
