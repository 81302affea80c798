"""How an axis is stored: as one more output beside its series, named `flow@dates:time`."""

import re
from collections.abc import Collection
from typing import NamedTuple, cast

from sobol_core.series.axis import Axis, AxisKind

_NAME = re.compile(r"(.+?)@(numbers|dates|utc):(.*)", re.DOTALL)


class Companion(NamedTuple):
    """The stored axis of the series `output`."""

    output: str
    kind: AxisKind
    axis_name: str

    @classmethod
    def of(cls, output: str, axis: Axis) -> "Companion":
        return cls(output, axis.kind, axis.name)

    @property
    def name(self) -> str:
        return f"{self.output}@{self.kind}:{self.axis_name}"


def companions(names: Collection[str]) -> list[Companion]:
    """Those of a run's stored outputs that are the axes of others."""
    found = (_NAME.fullmatch(name) for name in names)
    return [Companion(m[1], cast(AxisKind, m[2]), m[3]) for m in found if m and m[1] in names]
