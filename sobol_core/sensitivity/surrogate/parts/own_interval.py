"""Surrogate methods that also offer their papers' intervals, which trust the surrogate."""

from abc import abstractmethod
from dataclasses import replace
from typing import TypeVar

from pydantic import Field

from sobol_core.loop.history import History
from sobol_core.results.indices import Estimate, Indices
from sobol_core.sensitivity.surrogate.parts.method import SurrogateMethod, SurrogateSettings


class OwnIntervalSettings(SurrogateSettings):
    interval: str = Field("cross-validated", description="How the intervals are made.")


S = TypeVar("S", bound=OwnIntervalSettings)


class OwnIntervalMethod(SurrogateMethod[S]):
    @abstractmethod
    def own_intervals(self, history: History) -> Indices:
        """For any `interval` but the cross-validated one."""

    @property
    def trusts_surrogate(self) -> bool:
        return self.settings.interval != "cross-validated"

    @property
    def most_runs(self) -> int:
        return self.largest_fit if self.trusts_surrogate else super().most_runs

    def intervals(self, history: History) -> Indices:
        if self.uses_own_intervals(history):
            return self.own_intervals(history)
        return super().intervals(history)

    def uses_own_intervals(self, history: History) -> bool:
        """The papers' intervals are for the whole input space, and not for the part that ran."""
        return self.trusts_surrogate and not self.fits(history)[0].ran

    def compute(self, history: History) -> Estimate:
        estimate = super().compute(history)
        if not self.trusts_surrogate:
            return estimate
        if not self.uses_own_intervals(history):
            warning = (
                f"The {self.settings.interval!r} intervals cannot leave out the region in which "
                "runs fail, so these are the cross-validated ones."
            )
            return replace(estimate, warnings=(*estimate.warnings, warning))
        warning = (
            f"The {self.settings.interval!r} intervals trust the surrogate, so they can miss "
            f"an index far more often than {1 - self.settings.confidence:.0%} of the time. "
            'For intervals that test the surrogate, use interval = "cross-validated".'
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))
