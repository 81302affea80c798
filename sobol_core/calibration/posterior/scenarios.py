"""Real runs at posterior draws, with some inputs changed."""

from collections.abc import Mapping
from dataclasses import dataclass

from sobol_core.arrays import Floats
from sobol_core.calibration.constraints.system import Constraints
from sobol_core.calibration.posterior.settings import ScenarioSettings
from sobol_core.calibration.posterior.state import ScenarioState, is_scenario
from sobol_core.calibration.posterior.wave import Wave
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.parsing import Constant, parse_input
from sobol_core.inputs.space import InputSpace
from sobol_core.loop.history import Block, EvaluatedBlock, History


@dataclass(frozen=True, eq=False)
class Scenario:
    """`held` has the value of each column of the points that it sets."""

    name: str
    runs: int
    inputs: Mapping[str, Constant]
    constants: Mapping[str, Constant]
    held: Mapping[int, float]

    @classmethod
    def parse(cls, name: str, settings: ScenarioSettings, space: InputSpace) -> "Scenario":
        inputs, constants, held = {}, {}, {}
        for key, given in settings.inputs.items():
            with located(f"scenarios.{name}.inputs.{key}"):
                inputs[key] = value = _checked(key, given, space)
                if key in space.constants:
                    constants[key] = value
                else:
                    held[space.names.index(key)] = space.by_name[key].encode(value)
        with located(f"scenarios.{name}.inputs"):
            space.faults(space.nominal[None], constants)  # Refuses arithmetic on text.
        return cls(name, settings.runs, inputs, constants, held)

    def check(self, constraints: Constraints) -> None:
        """Raise `InputError` if its changes could take a draw beyond a constraint on inputs."""
        for each in constraints.on_inputs:
            if changed := sorted(
                self.inputs.keys() & constraints.space.derived.sources(each.names)
            ):
                raise InputError(
                    f"its runs could then violate {each.text!r} in calibration.constraints. Leave "
                    "this input as it is, or remove that constraint.",
                    f"scenarios.{self.name}.inputs.{changed[0]}",
                )

    def block(self, wave: Wave) -> Block:
        """Every scenario takes the first draws, so that two differ by their changes alone."""
        points, columns = wave.runs.prior.points(wave.settled.scores)[: self.runs], self._columns
        replaced = tuple(map(tuple, points[:, columns].tolist()))
        points[:, columns] = [self.held[column] for column in columns]
        return Block(points, self._state(wave, replaced).to_data(), constants=self.constants)

    def find(self, history: History, wave: Wave) -> EvaluatedBlock | None:
        """Its runs for that wave's posterior. Its name plays no part."""
        for block in filter(is_scenario, history.blocks):
            state = ScenarioState.from_data(block.state)
            if state == self._state(wave, state.replaced):
                return block
        return None

    def draws(self, block: Block) -> Floats:
        """The points that it changed. A retry, or other rounding, moves the posterior's own."""
        points = block.points.copy()
        if self.held:
            points[:, self._columns] = ScenarioState.from_data(block.state).replaced
        return points

    @property
    def _columns(self) -> list[int]:
        return sorted(self.held)

    def _state(self, wave: Wave, replaced: tuple[tuple[float, ...], ...]) -> ScenarioState:
        return ScenarioState(
            inputs=dict(self.inputs),
            runs=self.runs,
            waves=len(wave.blocks),
            failed=int((~wave.runs.succeeded).sum()) if wave.target.viability else 0,
            replaced=replaced if self.held else (),
        )


def _checked(name: str, given: object, space: InputSpace) -> Constant:
    if name in space.derived.expressions:
        raise InputError("this follows from its formula; change what that is made of.")
    if name not in (names := (*space.constants, *space.names)):
        raise InputError(
            f"the study has no such input; add it as a constant. {suggest(name, names)}"
        )
    if isinstance(value := parse_input(given), Distribution):
        raise InputError("give one number or label, not a distribution.")
    if any(space.names.index(name) in own for own, _ in space.fractions if name in space.names):
        raise InputError("one of a group of fractions cannot be held, as they must sum to 1.")
    today = space.constants.get(name)
    if isinstance(value, str) and today is not None and not isinstance(today, str):
        raise InputError(f"the study has {today!r}; give the same kind of value, without quotes.")
    return value
