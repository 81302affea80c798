"""All the inputs of a study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pydantic import JsonValue

from sobol_core.arrays import Floats, Integers
from sobol_core.errors import InputError, located
from sobol_core.inputs.derived import Derived
from sobol_core.inputs.distributions import Distribution
from sobol_core.inputs.fractions import Fractions
from sobol_core.inputs.group_checks import as_fractions, check_group
from sobol_core.inputs.groups import Group
from sobol_core.inputs.parsing import Constant, former_value, parse_input
from sobol_core.inputs.salib import from_problem, is_problem

# Pick-freeze rows and correlation matrices grow as its square.
MAX_INPUTS = 2000


class Factor(NamedTuple):
    """What varies by itself: a lone input or a group. `kind` is `plain` for a lone input."""

    name: str
    columns: tuple[int, ...]
    kind: str = "plain"


@dataclass(frozen=True, eq=False)
class InputSpace:
    """The varying inputs, which are the columns of every array of points, and the constants.

    The `derived` quantities follow from them, and are no columns of the points.
    """

    names: tuple[str, ...]
    distributions: tuple[Distribution, ...]
    constants: Mapping[str, Constant] = field(default_factory=dict)
    groups: tuple[Group, ...] = ()
    derived: Derived = field(default_factory=Derived)
    # What inputs were in the runs that lack them. It changes no sample, so is not in the identity.
    former: Mapping[str, Constant] = field(default_factory=dict, kw_only=True)

    @classmethod
    def parse(cls, inputs: Any, groups: Iterable[Any] = (), derived: object = None) -> "InputSpace":
        """From a mapping of each name to what `parse_input` reads, or from a SALib problem."""
        if isinstance(inputs, InputSpace):
            return inputs if derived is None else inputs._with_derived(derived)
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
        distributions, constants, former = {}, {}, {}
        for name, given in inputs.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"an input's name must be text, not {name!r}.", "inputs")
            with located(f"inputs.{name}"):
                parsed = parse_input(given)
                if (value := former_value(given)) is not None:
                    former[name] = _checked_former(parsed, value)
            if isinstance(parsed, Distribution):
                distributions[name] = parsed
            else:
                constants[name] = parsed
        if not distributions:
            raise InputError("no input varies; add one, as in x = { low = 0, high = 1 }.", "inputs")
        with located("groups"):
            parsed_groups = tuple(Group.parse(group) for group in groups)
            for place, group in enumerate(parsed_groups):
                with located(group.label):
                    check_group(group, parsed_groups[:place], distributions)
                    if group.kind == "fractions":
                        distributions |= as_fractions({n: distributions[n] for n in group.inputs})
        varying = tuple(distributions), tuple(distributions.values())
        space = cls(*varying, constants, parsed_groups, former=former)
        return space if derived is None else space._with_derived(derived)

    @classmethod
    def from_identity(cls, identity: Mapping[str, Any]) -> "InputSpace":
        """A space that gives the same samples as the one whose `identity` this is."""
        return cls.parse(dict(identity["laws"]) | identity["constants"], identity["groups"])

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def model_names(self) -> tuple[str, ...]:
        """Of all that a model gets: the inputs, the constants and the derived quantities."""
        return (*self.names, *self.constants, *self.derived.expressions)

    @cached_property
    def by_name(self) -> dict[str, Distribution]:
        return dict(zip(self.names, self.distributions, strict=True))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Groups and lone inputs, in the order of their first columns."""
        factors = [Factor(g.label, tuple(self._columns_of(g)), g.kind) for g in self.groups]
        grouped = {column for factor in factors for column in factor.columns}
        factors += [Factor(name, (i,)) for i, name in enumerate(self.names) if i not in grouped]
        return tuple(sorted(factors, key=lambda factor: min(factor.columns)))

    @property
    def separated(self) -> tuple[Group, ...]:
        """The correlated groups whose members each get indices."""
        return tuple(group for group in self.groups if group.separate)

    @property
    def uncoupled(self) -> "InputSpace":
        """With the members of those groups as lone inputs: its factors are what gets an index."""
        kept = tuple(group for group in self.groups if not group.separate)
        return replace(self, groups=kept) if self.separated else self

    @cached_property
    def fractions(self) -> list[tuple[list[int], Fractions]]:
        """Each group of fractions, with its columns."""
        groups = [self._columns_of(group) for group in self.groups if group.kind == "fractions"]
        return [(own, Fractions.of(self.distributions[c] for c in own)) for own in groups]

    @cached_property
    def factor_of_column(self) -> Integers:
        """(d,): each input's place in `factors`."""
        owner = {c: number for number, factor in enumerate(self.factors) for c in factor.columns}
        return np.array([owner[column] for column in range(self.dimension)])

    @property
    def nominal(self) -> Floats:
        return np.array([distribution.nominal for distribution in self.distributions])

    def from_unit(self, unit: Floats) -> Floats:
        """Independent uniforms (n, d) to points with the inputs' joint distribution."""
        points = np.array(unit, dtype=float)
        for group in self.groups:
            columns = self._columns_of(group)
            points[:, columns] = group.couple(points[:, columns])
        for column, distribution in enumerate(self.distributions):
            points[:, column] = distribution.ppf(points[:, column])
        for columns, fractions in self.fractions:
            points[:, columns] = fractions.from_unit(unit[:, columns])
        return points

    def to_unit(self, points: Floats) -> Floats:
        """Points (n, d) to a place in the unit cube that `from_unit` maps back to them."""
        unit = np.column_stack([d.cdf(points[:, i]) for i, d in enumerate(self.distributions)])
        for group in self.groups:
            columns = self._columns_of(group)
            unit[:, columns] = group.uncouple(unit[:, columns])
        for columns, fractions in self.fractions:
            unit[:, columns] = fractions.to_unit(points[:, columns])
        return unit

    def columns(
        self, points: Floats, constants: Mapping[str, Constant] | None = None
    ) -> dict[str, np.ndarray]:
        """What a vectorized model gets: a column for each of `model_names`."""
        fixed = {**self.constants, **(constants or {})}
        varying = {name: d.decode(points[:, i]) for i, (name, d) in enumerate(self.by_name.items())}
        inputs = varying | {name: np.full(len(points), value) for name, value in fixed.items()}
        return inputs | self.derived.columns(inputs, len(points))

    def faults(
        self, points: Floats, constants: Mapping[str, Constant] | None = None
    ) -> dict[int, str]:
        """The rows that cannot be run, since a derived quantity has no value, each with why."""
        if not self.derived.expressions:
            return {}
        return self.derived.faults(self.columns(points, constants))

    def values(
        self, point: Floats, constants: Mapping[str, Constant] | None = None
    ) -> dict[str, Any]:
        """What a scalar model gets for one point: built-in numbers and labels."""
        columns = self.columns(point[None, :], constants)
        return {name: column.tolist()[0] for name, column in columns.items()}

    def identity(self) -> dict[str, JsonValue]:
        """Plain data that is equal for two spaces exactly when they give the same samples."""
        specs: list[JsonValue] = [[name, {**d.spec}] for name, d in self.by_name.items()]
        groups = [
            group.model_dump(mode="json", exclude_defaults=True, exclude={"separate"})
            for group in self.groups
        ]
        return {"laws": specs, "constants": {**self.constants}, "groups": [*groups]}

    def _with_derived(self, formulas: object) -> "InputSpace":
        with located("derived"):
            space = replace(
                self, derived=Derived.parse(formulas, self.by_name | {**self.constants})
            )
        # Arithmetic on text is refused here, before any run, by trying every label.
        counts = [len(each.labels or ()) for each in self.distributions]
        points = np.tile(self.nominal, (max(1, *counts), 1))
        for column in np.flatnonzero(counts):
            points[:, column] = np.arange(len(points)) % counts[column]
        space.faults(points)
        return space

    def _columns_of(self, group: Group) -> list[int]:
        return [self.names.index(name) for name in group.inputs]


def _checked_former(today: Distribution | Constant, value: Constant) -> Constant:
    """It may lie outside today's range, but a number in quotes would silently match no run."""
    is_numeric = today.labels is None if isinstance(today, Distribution) else _is_number(today)
    if is_numeric and not _is_number(value):
        raise InputError(f"give a number, without quotes, not {value!r}.", "was")
    return value


def _is_number(value: Constant) -> bool:
    return not isinstance(value, bool | str)
