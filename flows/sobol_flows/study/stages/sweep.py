"""`[sweep]`: a fixed design, with statistics."""

import hashlib
from collections.abc import Mapping, Sequence

from sobol_core.arrays import plain
from sobol_core.errors import located
from sobol_core.loop.history import History, Stop
from sobol_core.results.sweep import SweepSummary
from sobol_core.sweep.method import Sweep, SweepSettings
from sobol_flows.study.stages.base import Stage
from sobol_tasks.files.points import read_points


class SweepStage(Stage[SweepSettings, SweepSummary]):
    name = "sweep"
    description = "A fixed design, with statistics."
    section_type = SweepSettings

    method: Sweep

    @classmethod
    def files(cls, settings: SweepSettings) -> list[str]:
        return [settings.table] if settings.table else []

    def prepare(self) -> None:
        settings, case, table = self.settings, self.case, None
        if settings.table:
            table = read_points(case.folder / settings.table, case.space, self.notices.append)
            self.identity["table"] = hashlib.sha256(table.tobytes()).hexdigest()
        if settings.design == "grid":
            self.identity["nominal"] = plain(case.space.nominal)
        self.method = Sweep(settings, case.space, case.seed, table)
        self.budget, self.usage = self.method.size, self.method.usage

    def result(self, history: History, runs: int, stop: Stop | None) -> SweepSummary:
        with located(self.name):
            return self.method.result(history, runs, stop)

    def rows(self, result: SweepSummary) -> Sequence[Mapping[str, object]]:
        return [row.to_data() for row in result.statistics]
