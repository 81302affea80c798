"""What the results say of a campaign as a whole, beside its stages."""

from pydantic import Field, JsonValue

from sobol_core.results.stage import Number, Record, Status


class RunTotals(Record):
    """The `new` runs are those of the latest call.

    `unused` are not among the `total`: they were made ahead, and no block has asked for them.
    """

    omitted_if_none = ("unused",)

    total: int
    new: int
    failed: int
    unused: int | None = None


class FailureCause(Record):
    """An error, how many runs failed with it, and of one such run the log's end and its place."""

    error: str
    count: int
    log: str = ""
    folder: str = ""
    host: str = ""
    job: str = ""


class CampaignSummary(Record):
    """The keys of `results.json` but for `cases` or the stages, whose `warnings` it repeats."""

    format: int
    status: Status
    error: str | None = None
    runs: RunTotals
    failures: tuple[FailureCause, ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: dict[str, JsonValue] = Field(default_factory=dict)


class InputDescription(Record):
    """`spec` is the input's table in a study; `quantiles` are at 5%, 50% and 95%.

    A derived quantity has a `formula` instead.
    """

    name: str
    spec: dict[str, JsonValue]
    nominal: JsonValue = None
    quantiles: tuple[JsonValue, JsonValue, JsonValue] = (None, None, None)
    formula: str = ""


class RunSample(Record):
    """A fair sample of the runs, by column. Series are left out of `outputs`."""

    inputs: dict[str, tuple[JsonValue, ...]] = Field(default_factory=dict)
    outputs: dict[str, tuple[Number, ...]] = Field(default_factory=dict)
    failed: tuple[bool, ...] = ()
