"""What runs on a Dask worker: it keeps hosts between tasks, and hands each a batch."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from sobol_core.errors import InputError
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.host_handle import Host
from sobol_tasks.models.messages import Batch, Outcome, Recipe, SourcesMissing

# A shared worker outlives a killed driver, and must not keep its hosts for ever.
_IDLE_SECONDS = 30.0


@dataclass
class _Lease:
    owner: str
    host: Host
    idle_since: float | None = None


_lock = threading.Lock()
_leases: list[_Lease] = []
_stopped: set[str] = set()


def run_batch(owner: str, recipe: Recipe, batch: Batch) -> list[Outcome] | Exception:
    """`owner` names the driver's call, so that it can stop its own runs and no others."""
    lease = _lease(owner, recipe)
    try:
        return lease.host.run(batch)
    except (InputError, PlatformError, SourcesMissing) as error:
        return error  # Raised, it would fill the worker's log with a traceback.
    finally:
        lease.idle_since = time.monotonic()


async def stop_runs(owner: str) -> None:
    """End the owner's solvers. Cancelling a Dask future would leave them running."""
    with _lock:
        _stopped.add(owner)
        hosts = [lease.host for lease in _leases if lease.owner == owner]
    # All at once, since each may take its grace time, and without holding up the worker's loop.
    with ThreadPoolExecutor(len(hosts) or 1) as closers:
        await asyncio.gather(*(asyncio.wrap_future(closers.submit(host.close)) for host in hosts))


def _lease(owner: str, recipe: Recipe) -> _Lease:
    with _lock:
        if owner in _stopped:
            raise InterruptedError("the campaign has stopped")
        for lease in _leases:
            is_free = lease.idle_since is not None and not lease.host.closed
            if is_free and (lease.owner, lease.host.recipe.key) == (owner, recipe.key):
                lease.idle_since = None
                return lease
        _leases.append(_Lease(owner, Host(recipe)))
        if len(_leases) == 1:
            threading.Thread(target=_close_idle_hosts, daemon=True).start()
        return _leases[-1]


def _close_idle_hosts() -> None:
    while True:
        time.sleep(1)
        with _lock:
            for lease in _leases:
                if lease.idle_since and time.monotonic() - lease.idle_since > _IDLE_SECONDS:
                    lease.host.close()
            _leases[:] = [lease for lease in _leases if not lease.host.closed]
            if not _leases:
                return
