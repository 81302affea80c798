"""What a call sets out to do, in the JSON that the ledger keeps of it."""

from typing import Any, NotRequired, TypedDict


class PlannedModel(TypedDict):
    """`missing` lists the model's failure codes, if it has any."""

    fingerprint: str
    generation: int
    missing: NotRequired[list[float]]


class PlannedCase(TypedDict):
    """`space` is the JSON text of the inputs and groups.

    By stage, `stages` holds its results before it begins, and `settings` its section of the study.
    """

    space: str
    stages: dict[str, Any]
    settings: dict[str, Any]


class CallPlan(TypedDict):
    """`study` is the file's name. `models` is by level. A study without cases has the case ""."""

    study: str
    title: str
    seed: int
    models: list[PlannedModel]
    warnings: list[str]
    cases: dict[str, PlannedCase]
