"""A Prefect server in a thread of this process, for when the user has none.

Prefect's own temporary server takes twice as long to start, and outlives a killed driver. This
one keeps its database in memory: the ledger is the record.
"""

import asyncio
import atexit
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal

from prefect.context import FlowRunContext
from prefect.events.worker import EventsWorker
from prefect.settings import get_current_settings, temporary_settings

from sobol_tasks.errors import PlatformError

_STARTUP_SECONDS = 300  # It takes seconds, but imports from a cluster's shared disk can be slow.
_SHUTDOWN_SECONDS = 10  # Within the time that the command allows itself for exiting.


@contextmanager
def prefect_api(*, scheduling: bool = False) -> Iterator[bool]:
    """The configured API, or else the embedded one; yields whether it is the embedded one.

    `scheduling` adds the background services.
    """
    # Inside a user's flow there is a server already, if only Prefect's temporary one.
    if get_current_settings().api.url or FlowRunContext.get():
        yield False
        return
    with temporary_settings(_start_server(scheduling)):
        try:
            yield True
        finally:
            # Prefect would otherwise send what is queued at exit, and complain of the wait.
            EventsWorker.instance().wait_until_empty()


@cache
def _start_server(scheduling: bool) -> dict[Any, Any]:
    """Returns the settings that point a client at it. It lasts as long as the process."""
    listener = socket.create_server(("127.0.0.1", 0))
    # Other users of this machine can reach the port too.
    password = f"sobol:{secrets.token_hex(16)}"
    client = _settings(
        API_URL=f"http://127.0.0.1:{listener.getsockname()[1]}/api",
        API_AUTH_STRING=password,
        LOGGING_TO_API_ENABLED=False,
    )
    server = _settings(
        SERVER_API_AUTH_STRING=password,
        SERVER_DATABASE_CONNECTION_URL="sqlite+aiosqlite:///:memory:",
        SERVER_DATABASE_MIGRATE_ON_START=False,
        SERVER_REGISTER_BLOCKS_ON_START=False,
        SERVER_UI_ENABLED=False,
    )
    started, failures = threading.Event(), []

    def serve() -> None:
        try:
            with temporary_settings(server):
                asyncio.run(_serve(listener, scheduling, started))
        except BaseException as error:
            failures.append(error)
        started.set()

    threading.Thread(target=serve, name="prefect-server", daemon=True).start()
    if not started.wait(_STARTUP_SECONDS) or failures:
        raise PlatformError(
            f"The embedded Prefect server did not start: {failures!r}. Start one with "
            "`prefect server start`, and set PREFECT_API_URL."
        )
    return client


async def _serve(listener: socket.socket, scheduling: bool, started: threading.Event) -> None:
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    database = provide_database_interface()
    async with (await database.engine()).begin() as connection:
        # Straight to today's tables: replaying years of migrations takes seconds.
        for table in database.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            for index in table.indexes:
                if index.unique:
                    await connection.execute(CreateIndex(index, if_not_exists=True))
    app = create_app(ephemeral=not scheduling)
    # The lifespan starts the background services. Their native threads can crash an interpreter
    # that exits under them, so they run only for a schedule, and are stopped in time.
    lifespan: Literal["on", "off"] = "on" if scheduling else "off"
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, access_log=False, lifespan=lifespan)
    )
    if scheduling:
        atexit.register(_stop, server, threading.current_thread())
    serving = asyncio.ensure_future(server.serve([listener]))
    while not server.started and not serving.done():
        await asyncio.sleep(0.01)
    if server.started:
        started.set()
    await serving


def _stop(server: Any, thread: threading.Thread) -> None:
    server.should_exit = True
    thread.join(_SHUTDOWN_SECONDS)


def _settings(**values: Any) -> dict[Any, Any]:
    import prefect.settings

    return {getattr(prefect.settings, f"PREFECT_{name}"): value for name, value in values.items()}
