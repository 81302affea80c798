"""What is asked of a surrogate method: all that its parts know before there is a run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from sobol_core.arrays import Floats
from sobol_core.designs.nested import Streams, design_points
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import History, generator
from sobol_core.reuse.continued import ContinuedDesign
from sobol_core.sensitivity.settings import SensitivitySettings
from sobol_core.surrogates.common.coordinates import IndependentCoordinates
from sobol_core.surrogates.common.parts import TermParts
from sobol_core.surrogates.sampled.joint import Joint

# A bound on memory: the runs that are held out.
_MOST_HELD_OUT = 32_768
# Another: their number times that of the parts, each of which has a value at every such run.
_MOST_EFFECTS = 20_000_000


class SurrogateSettings(SensitivitySettings):
    """The keys that every surrogate method takes."""

    @property
    def trusts_surrogate(self) -> bool:
        return False

    @property
    def changes_to_sample(self) -> dict[str, str]:
        """The keys that rest on a fit's closed forms, each with a value that does not."""
        return {"interval": "cross-validated"} if self.trusts_surrogate else {}


class IntervalSettings(SurrogateSettings):
    """For a method that also offers its paper's intervals."""

    interval: str = Field("cross-validated", description="How the intervals are made.")

    @property
    def trusts_surrogate(self) -> bool:
        return self.interval != "cross-validated"


S = TypeVar("S", bound=SurrogateSettings)


@dataclass(frozen=True, eq=False)
class Question(Generic[S]):
    """`rng` gives the method's random streams, and `costs` the cost of a run on each level.

    Runs past `largest_fit` do not train the surrogate. They still test it, which narrows the
    cross-validated intervals.
    """

    settings: S
    space: InputSpace
    wanted: TermParts
    seed: int
    rng: Streams
    costs: tuple[float, ...]
    largest_fit: int

    @cached_property
    def coordinates(self) -> IndependentCoordinates:
        """The members of a separate group stay as they are, and so depend on each other."""
        return IndependentCoordinates(self.space.uncoupled)

    @cached_property
    def joint(self) -> Joint:
        """The distribution of `coordinates`."""
        return Joint.of(self.independent, self.space)

    @property
    def independent(self) -> InputSpace:
        return self.coordinates.independent

    @property
    def wants_shapley(self) -> bool:
        return any(part.shapley for part in self.wanted.parts)

    @property
    def most_runs(self) -> int:
        """The runs that can train or test the surrogate."""
        if self.settings.trusts_surrogate:
            return self.largest_fit
        return max(self.largest_fit, min(_MOST_HELD_OUT, _MOST_EFFECTS // len(self.wanted.parts)))

    def continued(self, history: History) -> ContinuedDesign | None:
        """The design of an analysis that inherited runs, in place of `unit_points`."""
        if history.inherited is None:
            return None
        return ContinuedDesign(self.space, self.seed, history.inherited)

    def unit_points(self, start: int, stop: int, sample: int = 0) -> Floats:
        """The same for every surrogate method, so that a change of method repeats no run."""

        def stream(purpose: str, step: int) -> np.random.Generator:
            return generator(self.seed, f"auto/{purpose}", step)

        return design_points(stream, self.space.dimension, start, stop, sample)
