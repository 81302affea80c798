"""The Prefect block that shares one cluster's settings among studies."""

from typing import Any

import httpx
from prefect.blocks.core import Block
from prefect.settings import get_current_settings
from pydantic import Field, field_validator

from sobol_core.errors import InputError
from sobol_tasks.compute.settings import ComputeSettings
from sobol_tasks.errors import PlatformError


class ClusterSettings(Block):
    """The `[compute]` keys of a cluster. A study takes them with `[compute] block = "name"`."""

    _block_type_name = "Sobol Cluster Settings"

    compute: dict[str, Any] = Field(description="Keys of a study's [compute] table.")

    @field_validator("compute")
    @classmethod
    def _check(cls, compute: dict[str, object]) -> dict[str, object]:
        if ComputeSettings.parse(compute).block:
            raise InputError("a block cannot name another; remove this key.", "block")
        return compute


def saved_settings(name: str) -> dict[str, object]:
    if not get_current_settings().api.url:
        raise InputError("blocks live on a Prefect server; set PREFECT_API_URL to yours.", "block")
    try:
        return ClusterSettings.load(name, _sync=True).compute  # type: ignore[call-arg,union-attr]
    except (RuntimeError, httpx.HTTPError) as error:
        raise PlatformError(
            f"The Prefect server, which holds the block {name!r}, does not answer ({error}). Start "
            "it, or write the block's keys under [compute] in place of `block`."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{error}. Save it with ClusterSettings(compute={{...}}).save({name!r}).", "block"
        ) from None
