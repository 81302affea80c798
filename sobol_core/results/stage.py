"""What every stage's answer has, and the step between records and JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    SerializerFunctionWrapHandler,
    model_serializer,
)

from sobol_core.arrays import plain

if TYPE_CHECKING:  # The loop loads SciPy, which reading results must not.
    from sobol_core.loop.history import Stop

Status = Literal["running", "converged", "budget", "failed"]
# JSON has null where a record has NaN or infinity; it is read back as NaN.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class Record(BaseModel):
    """A part of the results. Give a field that earlier releases did not store a default."""

    # Validators are built on first use, so that a command pays only for the records it reads.
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)

    # The fields whose keys the JSON lacks while they are None, instead of holding null.
    omitted_if_none: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_data(cls, data: object) -> Self:
        """The record of what `to_data` gave, in this release or an earlier one."""
        return cls.model_validate(data)

    def to_data(self) -> dict[str, Any]:
        """Strict JSON: lists, built-in scalars, and None for NaN and infinity."""
        return plain(self.model_dump())

    @model_serializer(mode="wrap")
    def _without_omitted(self, serialize: SerializerFunctionWrapHandler) -> Mapping[str, object]:
        omitted = [name for name in self.omitted_if_none if getattr(self, name) is None]
        return {key: value for key, value in serialize(self).items() if key not in omitted}


class StageResult(Record):
    """A stage's part of `results.json`. Each stage adds its own fields in a subclass.

    `stopped_by` is a `Stop.by`, or `time` or `failures` where a driver stopped the stage.
    `doubts` are the assumptions found broken, a sentence each.
    """

    status: Status = "running"
    stopped_by: str | None = None
    doubts: tuple[str, ...] = ()
    runs: int = 0
    warnings: tuple[str, ...] = ()

    @classmethod
    def at(cls, stop: "Stop | None", doubts: Sequence[str] = (), **fields: object) -> Self:
        """The result at `stop`, which is None while the stage runs. A doubt is no success."""
        if stop is not None:
            stop = stop.given(doubts)
            fields |= {"status": stop.status, "stopped_by": stop.by}
        return cls.from_data({"doubts": doubts, **fields})

    def warned(self, *warnings: str) -> Self:
        """With these warnings after its own."""
        return self.model_copy(update={"warnings": (*self.warnings, *warnings)})
