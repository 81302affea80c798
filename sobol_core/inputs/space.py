"""All the inputs of a study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError, located, suggest
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.groups import Group
from sobol_core.inputs.parsing import Constant, parse_input
from sobol_core.inputs.salib import from_problem, is_problem

MAX_INPUTS = 2000


class Factor(NamedTuple):
    """What gets an index: a lone input or a group. `kind` is `plain` for a lone input."""

    name: str
    columns: tuple[int, ...]
    kind: str = "plain"


@dataclass(frozen=True, eq=False)
class InputSpace:
    """The varying inputs, which are the columns of every array of points, and the constants."""

    names: tuple[str, ...]
    distributions: tuple[Distribution, ...]
    constants: Mapping[str, Constant] = field(default_factory=dict)
    groups: tuple[Group, ...] = ()

    @classmethod
    def parse(cls, inputs: Any, groups: Iterable[Any] = ()) -> "InputSpace":
        """From a mapping of name to distribution (see `parse_input`) or a SALib problem, and the groups."""
        if isinstance(inputs, InputSpace):
            return inputs
        if not isinstance(inputs, Mapping):
            raise InputError("give a mapping of each input's name to its distribution.", "inputs")
        if not isinstance(groups, Iterable) or isinstance(groups, Mapping | str):
            raise InputError('give a list of tables, such as [{"inputs": ["a", "b"]}].', "groups")
        if is_problem(inputs):
            with located("inputs"):
                inputs, own_groups = from_problem(inputs)
            groups = [*own_groups, *groups]
        if len(inputs) > MAX_INPUTS:
            raise InputError(f"at most {MAX_INPUTS} inputs are supported.", "inputs")
        distributions, constants = {}, {}
        for name, given in inputs.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"an input's name must be text, not {name!r}.", "inputs")
            with located(f"inputs.{name}"):
                parsed = parse_input(given)
            if isinstance(parsed, Distribution):
                distributions[name] = parsed
            else:
                constants[name] = parsed
        if not distributions:
            raise InputError("no input varies; add one, as in x = { low = 0, high = 1 }.", "inputs")
        with located("groups"):
            parsed_groups = tuple(Group.parse(group) for group in groups)
            _check_groups(parsed_groups, distributions)
        return cls(tuple(distributions), tuple(distributions.values()), constants, parsed_groups)

    @property
    def dimension(self) -> int:
        return len(self.names)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Groups and lone inputs, in the order of their first columns."""
        factors = [Factor(g.label, tuple(self._columns_of(g)), g.kind) for g in self.groups]
        grouped = {column for factor in factors for column in factor.columns}
        factors += [Factor(name, (i,)) for i, name in enumerate(self.names) if i not in grouped]
        return tuple(sorted(factors, key=lambda factor: min(factor.columns)))

    @cached_property
    def factor_of_column(self) -> Integers:
        """(d,): each input's place in `factors`."""
        owner = {c: number for number, factor in enumerate(self.factors) for c in factor.columns}
        return np.array([owner[column] for column in range(self.dimension)])

    @property
    def nominal(self) -> Floats:
        return np.array([distribution.nominal for distribution in self.distributions])

    def from_unit(self, unit: Floats) -> Floats:
        """Independent uniforms (n, d) to points that follow the distributions and the groups' dependence."""
        points = np.array(unit, dtype=float)
        for group in self.groups:
            columns = self._columns_of(group)
            points[:, columns] = group.couple(points[:, columns])
        for column, distribution in enumerate(self.distributions):
            points[:, column] = distribution.ppf(points[:, column])
        return points

    def to_unit(self, points: Floats) -> Floats:
        """Points (n, d) to a place in the unit cube that `from_unit` maps back to them."""
        unit = np.column_stack(
            [distribution.cdf(points[:, i]) for i, distribution in enumerate(self.distributions)]
        )
        for group in self.groups:
            columns = self._columns_of(group)
            unit[:, columns] = group.uncouple(unit[:, columns])
        return unit

    def columns(
        self, points: Floats, constants: Mapping[str, Any] | None = None
    ) -> dict[str, np.ndarray]:
        """What a vectorized model gets: a column for each input, constants included."""
        fixed = {**self.constants, **(constants or {})}
        return {
            name: distribution.decode(points[:, column])
            for column, (name, distribution) in enumerate(
                zip(self.names, self.distributions, strict=True)
            )
        } | {name: np.full(len(points), value) for name, value in fixed.items()}

    def values(self, point: Floats, constants: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What a scalar model gets for one point: built-in numbers and labels."""
        columns = self.columns(point[None, :], constants)
        return {name: column.tolist()[0] for name, column in columns.items()}

    def identity(self) -> dict[str, Any]:
        """Plain data that is equal for two spaces exactly when they give the same samples."""
        return {
            "laws": [
                [name, distribution.spec]
                for name, distribution in zip(self.names, self.distributions, strict=True)
            ],
            "constants": dict(self.constants),
            "groups": [
                group.model_dump(mode="json", exclude_defaults=True) for group in self.groups
            ],
        }

    def _columns_of(self, group: Group) -> list[int]:
        return [self.names.index(name) for name in group.inputs]


def _check_groups(groups: tuple[Group, ...], distributions: Mapping[str, Distribution]) -> None:
    members: set[str] = set()
    labels: set[str] = set()
    for group in groups:
        if group.label in labels or (
            group.label in distributions and group.label not in group.inputs
        ):
            raise InputError("another group or an input has this name; rename it.", group.label)
        labels.add(group.label)
        for name in group.inputs:
            if name not in distributions:
                raise InputError(
                    f"{name!r} is no varying input. {suggest(name, distributions)}", group.label
                )
            if name in members:
                raise InputError(f"{name!r} is listed twice; keep it in one group.", group.label)
            members.add(name)
        specs = [distributions[name].spec for name in group.inputs]
        if group.kind == "ordered" and any(spec != specs[0] for spec in specs):
            raise InputError(
                "give the members of an ordered group the same distribution.", group.label
            )
        nominals = [distributions[name].nominal for name in group.inputs]
        if group.kind == "ordered" and nominals != sorted(nominals):
            raise InputError("make the members' nominal values ascend too.", group.label)
