"""Runs `sobol` commands, one for each argument, with one more stage than the product has."""

import sys

import numpy as np
from pydantic import Field

from sobol_core.loop.history import Block, Stop
from sobol_core.loop.usage import Usage
from sobol_core.presentation.phrases import Finding
from sobol_core.presentation.stages import STAGE_VIEWS
from sobol_core.presentation.stages.base import StageView
from sobol_core.results.stage import StageResult
from sobol_core.settings import Settings
from sobol_flows.cli import main
from sobol_flows.study.stages import STAGES
from sobol_flows.study.stages.base import Stage


class ToySettings(Settings):
    output: str = Field(description="The output to look at.")
    factor: float = Field(0.5, description="What the point is multiplied by.")


class ToySummary(StageResult):
    value: float | None = None


class ToyStage(Stage[ToySettings, ToySummary]):
    name = "toy"
    description = "One run, at a multiple of the sweep's highest."
    section_type = ToySettings
    needs = ("sweep",)

    def prepare(self):
        self.budget, self.usage = 1, Usage((self.settings.output,))

    def begin(self, opening):
        swept = opening.needed["sweep"].history.selected([self.settings.output])
        self._point = self.settings.factor * swept.points[np.argmax(swept.outputs)]
        self.identity["point"] = self._point.tolist()
        return super().begin(opening)

    def propose(self, history):
        return Stop("exhausted") if history.blocks else Block(self._point[None])

    def result(self, history, runs, stop):
        value = history.selected([self.settings.output]).outputs.item() if history.blocks else None
        return ToySummary.at(stop, runs=runs, value=value)


class ToyView(StageView):
    summary: ToySummary

    def findings(self, stages):
        yield Finding("Toy", f"The toy run gave {self.summary.value:g}.")


STAGES.append(ToyStage)
STAGE_VIEWS["toy"] = ToyView

if __name__ == "__main__":
    sys.exit(max(main(command.split()) for command in sys.argv[1:]))
