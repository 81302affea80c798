"""The keys of `[sensitivity]` that every method takes. A method adds its own in its file."""

from typing import ClassVar, Literal

from pydantic import Field

from sobol_core.series.settings import AxisSettings
from sobol_core.settings import Settings

Kind = Literal["first", "total", "second", "closed", "shapley"]
# The largest budget, which also caps every forecast.
MAX_RUNS = 100_000_000


class SensitivitySettings(Settings):
    # Changing one of these continues an analysis; changing any other key starts a new one.
    stopping_keys: ClassVar[frozenset[str]] = frozenset(
        {"tolerance", "max_runs", "confidence", "check_codes"}
    )

    method: str = Field("auto", description="`auto`, or one of the methods listed below.")
    indices: tuple[Kind, ...] | None = Field(
        None,
        min_length=1,
        description="Kinds of index; by default `first`, `total` where the method has it, and "
        "`shapley` with a `separate` group.",
    )
    tolerance: float = Field(
        0.02,
        ge=0,
        lt=1,
        description="Stop when every interval's half-width is at most this, but for a "
        "series' minor steps; 0 spends the budget.",
    )
    confidence: float = Field(0.95, ge=0.5, lt=1, description="Level of the intervals.")
    max_runs: int = Field(2000, ge=1, le=MAX_RUNS, description="The budget; never exceeded.")
    outputs: tuple[str, ...] | None = Field(
        None, min_length=1, description="The outputs to analyse; all by default."
    )
    axis: dict[str, AxisSettings] = Field(
        {}, description="Where to analyse each series that has an axis, if not on the common one."
    )
    scale_outputs: bool = Field(
        False, description="Give each output equal weight in the aggregate, as for mixed units."
    )
    check_codes: bool = Field(
        True, description="Doubt outputs such as -9999 or 1e30; `false` if they are real results."
    )
