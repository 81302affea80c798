"""A stage's progress bar and table of results, on its flow run's page."""

import math
import re
import time
from hashlib import sha256
from uuid import UUID

from prefect.artifacts import TableArtifact
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import ArtifactCreate, ArtifactUpdate

from sobol_flows.session.link import ServerLink
from sobol_tasks.campaign.analysis import Analysis

_MOST_TABLE_ROWS = 200  # A series gives thousands; results.json has them all.
_PROGRESS_SECONDS = 10.0  # Between updates of the bar, each of which is a request to the server.
_LONGEST_WORDS = 80


def unique_name(words: str, place: object) -> str:
    """A name that Prefect accepts as a key. Studies of one name differ in their `place`."""
    digest = sha256(f"{place}\0{words}".encode(errors="replace")).hexdigest()[:6]
    return "-".join([*re.findall("[a-z0-9]+", words[:_LONGEST_WORDS].lower()), digest])


class Artifacts:
    def __init__(
        self, link: ServerLink, flow_run: UUID | None, key: str, analysis: Analysis
    ) -> None:
        self._link, self._flow_run, self._key, self._analysis = link, flow_run, key, analysis
        self._bar: UUID | None = None
        self._sent = -math.inf

    def show_progress(self, line: str, share: float) -> None:
        if share < 1 and time.monotonic() - self._sent < _PROGRESS_SECONDS:
            return
        self._sent, key, percent = time.monotonic(), f"{self._key}-progress", 100.0 * share

        def send(client: SyncPrefectClient) -> None:
            if self._bar:
                client.update_artifact(self._bar, ArtifactUpdate(data=percent, description=line))
            else:
                bar = self._artifact("progress", key, percent, line)
                self._bar = client.create_artifact(bar).id

        self._link.send(key, send)

    def show_table(self) -> None:
        stage, result = self._analysis.stage, self._analysis.result
        if result and (rows := stage.rows(result)):
            heading = f"{stage.name}: {result.status}, {result.runs} runs"
            table = TableArtifact(table=[dict(row) for row in rows[:_MOST_TABLE_ROWS]])

            def send(client: SyncPrefectClient) -> None:
                text = table.format(_sync=True)  # type: ignore[call-arg]
                client.create_artifact(self._artifact("table", self._key, text, heading))

            self._link.send(self._key, send)

    def _artifact(self, kind: str, key: str, data: object, description: str) -> ArtifactCreate:
        return ArtifactCreate(
            type=kind, key=key, data=data, description=description, flow_run_id=self._flow_run
        )
