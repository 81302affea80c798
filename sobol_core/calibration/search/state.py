"""What a search stores with each block, so that its next step depends on the history alone.

Aliases and the values of `Search` are the stored keys, which campaigns on disk rely on.
"""

import math
from enum import StrEnum

from pydantic import BaseModel, ConfigDict, Field

from sobol_core.loop.history import Block, History
from sobol_core.results.stage import Number
from sobol_core.surrogates.kriging.basis import Hyperparameters


class Search(StrEnum):
    GLOBAL = "global"
    LOCAL = "local"
    ALTERNATIVE = "rival"


class WarmStart(BaseModel):
    """Where the next fit begins. A kriging of residuals has no `warp`."""

    hyper: Hyperparameters
    warp: str = "linear"


class SearchMemory(BaseModel):
    """The last fits, and the gain that the local search `forecast` from `forecast_loss`.

    The fits of constraints are kept under their texts. The end game has had `end_tries` tries
    since the best loss became `end_loss`.
    """

    model_config = ConfigDict(populate_by_name=True)

    global_fit: WarmStart | None = Field(None, alias="global")
    local_fit: WarmStart | None = Field(None, alias="local")
    constraint_fits: dict[str, WarmStart] = {}
    local_constraint_fits: dict[str, WarmStart] = {}
    forecast: float | None = None
    forecast_loss: float = Field(math.nan, alias="from")
    end_tries: int = 0
    end_loss: float | None = None


class SearchState(BaseModel):
    """`turn` counts the points since the first design, and `spent` those in this `round`.

    Only a block chosen by expected improvement has `gains`: what each search expected, as a share
    of the objective, over the loss to `beat`. A block that is no part of the search tests `ends` of
    the near-optimal ranges: for each point, a calibrated input's number and a side or category.
    """

    round: int
    spent: int
    turn: int
    memory: SearchMemory
    gains: dict[Search, Number] = {}
    beat: float = math.nan
    ends: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, block: Block) -> "SearchState":
        return cls.model_validate(block.state)

    @classmethod
    def after(cls, history: History) -> "SearchState":
        """What the next block inherits: a copy, for the step to update."""
        if not history.blocks:
            return cls(round=0, spent=0, turn=0, memory=SearchMemory())
        last = cls.of(history.blocks[-1])
        return cls(round=last.round, spent=last.spent, turn=last.turn, memory=last.memory)

    def to_data(self) -> dict[str, object]:
        return self.model_dump(by_alias=True, exclude_unset=True)
