"""A Dask client and its workers: in this process, or behind an existing scheduler."""

import inspect
import logging
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, LocalCluster, Scheduler, Security
from distributed.client import FutureCancelledError
from distributed.comm import inproc

from sobol_core.errors import InputError
from sobol_tasks.compute.pool import BatchResult, Pool
from sobol_tasks.compute.settings import ComputeSettings, TlsSettings
from sobol_tasks.compute.worker import run_batch, stop_runs
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.messages import Batch, Recipe
from sobol_tasks.models.processes import this_host

LOOPBACK = "127.0.0.1"
# A busy scheduler may take many seconds; one that is silent for this long is taken for gone.
_ANSWER_SECONDS = 60


class DaskPool(Pool):
    """`resources` holds whatever must be closed with the pool."""

    starts_at_once = True

    def __init__(self, settings: ComputeSettings, client: Client, resources: ExitStack) -> None:
        super().__init__(settings)
        self.client, self._resources = client, resources
        self._hosts: dict[str, str] = {}

    def slots(self) -> dict[str, int]:
        cores = self.settings.cores_per_run
        return {worker: max(1, threads // cores) for worker, threads in self._threads().items()}

    def start(
        self,
        worker: str,
        owner: str,
        recipe: Recipe,
        batch: Batch,
        report: Callable[[BatchResult], None],
    ) -> Callable[[], None]:
        key = f"sobol_runs-{uuid.uuid4().hex}"
        future = self.client.submit(run_batch, owner, recipe, batch, key=key, workers=[worker])

        async def wait() -> None:
            try:
                result = await future
            except (KilledWorker, FutureCancelledError):
                result = ConnectionError()
            except BaseException as error:
                result = error
            report(result)

        assert self.client.loop
        self.client.loop.add_callback(wait)
        return future.release

    def host_of(self, worker: str) -> str:
        if worker not in self._hosts:
            self._hosts[worker] = ""
            with suppress(Exception):  # It may have just died, which is noticed elsewhere.
                answers = self.client.run(this_host, workers=[worker], callback_timeout=10)
                self._hosts[worker] = answers[worker]
        return self._hosts[worker]

    def close(self, owner: str) -> None:
        with self._resources, suppress(Exception):  # The scheduler may be what failed.
            seconds = self.settings.grace_time + 10
            self.client.run(stop_runs, owner, on_error="ignore", callback_timeout=seconds)

    def worker_addresses(self) -> dict[str, str]:
        """Each living worker's address by its name.

        Not from `scheduler_info()`: up to distributed 2026.8 that returns a cache, which a timer
        may overwrite with only the first five workers, or none.
        """
        scheduler: Any = self.client.scheduler
        # Releases before the limit was brought in take no argument, and list them all.
        is_limited = "n_workers" in inspect.signature(Scheduler.identity).parameters
        everyone = {"n_workers": -1} if is_limited else {}
        identity = self._ask(
            lambda: self.client.sync(
                scheduler.identity, callback_timeout=_ANSWER_SECONDS, **everyone
            )
        )
        return {facts["name"]: address for address, facts in identity["workers"].items()}

    def _threads(self) -> dict[str, int]:
        return self._ask(lambda: self.client.nthreads(callback_timeout=_ANSWER_SECONDS))

    def _ask(self, question: Any) -> Any:
        try:
            return question()
        except Exception as error:
            raise PlatformError(
                f"The Dask scheduler no longer answers ({error!r:.200}). Run again once it is up."
            ) from None


class LocalPool(DaskPool):
    """One Dask worker inside the driver, whose threads only wait for their hosts.

    It opens no port that takes code, dies with the driver, and needs no `__main__` guard.
    """

    def __init__(self, settings: ComputeSettings) -> None:
        self._count = settings.workers or settings.local_workers
        # Dask would otherwise find this label by routing towards a public address.
        inproc.global_manager._ip = inproc.global_manager._ip or LOOPBACK
        with quiet_stack() as stack:
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=self._count,
                processes=False,
                memory_limit=0,
                silence_logs=False,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
            )
            stack.enter_context(cluster)
            super().__init__(settings, connect(cluster, stack), stack.pop_all())
        self._slots = dict.fromkeys(self._threads(), self._count)

    def slots(self) -> dict[str, int]:
        return self._slots

    def host_of(self, worker: str) -> str:
        return this_host()


class SchedulerPool(DaskPool):
    def __init__(self, settings: ComputeSettings, folder: Path) -> None:
        security = security_for(settings.tls, folder)
        with quiet_stack() as stack:
            try:
                client = connect(settings.address, stack, security=security)
            except ValueError as error:
                problem = f'{error}; give one such as "tcp://host:8786".'
                raise InputError(problem, "address") from None
            except (OSError, RuntimeError, TypeError) as error:
                raise PlatformError(
                    f"No Dask scheduler answers at {settings.address}: {error}. Check "
                    "compute.address and compute.tls, and that the scheduler is up."
                ) from None
            super().__init__(settings, client, stack.pop_all())
        self._nudge: Any = None

    def tend(self, runs: int, busy: Mapping[str, int], long_run: float) -> set[str]:
        if not busy and (self._nudge is None or self._nudge.done()):
            # Runs go to named workers, and so would never wake a cluster that scaled to none.
            self._nudge = self.client.submit(int, pure=False)
        return set()


def quiet_stack() -> ExitStack:
    """Holds back Dask's chatter, which Prefect's log handler would print, until it is closed."""
    stack, logger = ExitStack(), logging.getLogger("distributed")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)
    return stack


def connect(target: Any, stack: ExitStack, **options: Any) -> Client:
    """A client that leaves a user's own default client alone."""
    client = Client(target, set_as_default=False, **options)
    stack.callback(client.close)
    return client


def security_for(tls: TlsSettings | bool, folder: Path) -> Security | None:
    if isinstance(tls, bool):
        return Security.temporary() if tls else None
    paths = {key: folder / Path(name).expanduser() for key, name in tls if name}
    for key, path in paths.items():
        if not path.is_file():
            raise InputError(f"there is no file {path}; correct the path.", f"tls.{key}")
    roles = {
        f"tls_{role}_{key}": str(paths.get(key, paths["cert"]))
        for role in ("client", "scheduler", "worker")
        for key in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=str(paths["ca_file"]), **roles)
