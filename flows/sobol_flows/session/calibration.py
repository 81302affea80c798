"""A study's calibration, with the table and the functions that it names loaded."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sobol_core.calibration.plan import Plan
from sobol_core.calibration.problem.settings import (
    METRICS,
    CalibrationSettings,
    ObservationSettings,
)
from sobol_core.errors import located
from sobol_core.inputs.space import InputSpace
from sobol_tasks.files.tables import number_column, read_table
from sobol_tasks.models.loading import load_function, source_digest


class CalibrationPlan(Plan):
    """Paths in `settings` are relative to `folder`. `notices` are those of reading the table."""

    def __init__(
        self, settings: CalibrationSettings, space: InputSpace, seed: int, folder: Path
    ) -> None:
        digests: dict[str, str] = {}
        self.notices: list[str] = []

        def load(table: str, key: str, reference: str) -> Callable[..., Any]:
            with located(f"{table}.{key}"):
                function = load_function(reference, folder)
                digests[key] = source_digest(reference, folder)
            return function

        observations, alternation = settings.observations, settings.alternation
        if observations is not None and observations.file is not None:
            values = _read_columns(folder / observations.file, observations, self.notices.append)
            observations = observations.model_copy(update={"file": None, "values": values})
        if (
            observations
            and isinstance(observations.metric, str)
            and observations.metric not in METRICS
        ):
            metric = load("observations", "metric", observations.metric)
            observations = observations.model_copy(update={"metric": metric})
        if alternation is not None and isinstance(alternation.update, str):
            update = load("alternation", "update", alternation.update)
            alternation = alternation.model_copy(update={"update": update})
        loaded = {"observations": observations, "alternation": alternation}
        super().__init__(settings.model_copy(update=loaded), space, seed, digests)


def _read_columns(
    path: Path, settings: ObservationSettings, warn: Callable[[str], object]
) -> dict[str, list[Any]]:
    sources: list[object] = [*(settings.columns or {}).values(), settings.step]
    sources += [*settings.errors.values(), *settings.weights.values()]
    named = [source for source in sources if isinstance(source, str)]
    frame = read_table(path, expected=named, warn=warn)
    with located(file=path):
        numbers = {name: number_column(frame, name).tolist() for name in named}
    return {str(name): frame[name].tolist() for name in frame.columns} | numbers
