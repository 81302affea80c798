"""The process in which a model runs, so that no crash of the model reaches a worker.

It forks at once. The child runs the model. The parent is its guardian: it holds a pipe from the
worker, and when that closes, however the worker ended, it ends every process below it.
"""

import faulthandler
import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from sobol_core.errors import InputError, located
from sobol_tasks.errors import PlatformError
from sobol_tasks.models.command import CommandModel
from sobol_tasks.models.function import FunctionModel
from sobol_tasks.models.messages import Recipe, SourcesMissing
from sobol_tasks.models.processes import (
    adopt_orphans,
    announce_stop,
    await_descendants,
    end_descendants,
    heed_stop,
    terminate_descendants,
    this_job,
)
from sobol_tasks.models.workplace import Workplace

# After the worker's death, time for a solver that is all but done to leave its receipt.
LAST_CHANCE = 2.0
# A batch returns early when its runs turn out slower than the driver thought.
TIME_SLICE = 0.5


def main(channel: int, lifeline: int, scratch: Path, grace_time: float) -> None:
    adopt_orphans()
    child = os.fork()
    if child:
        os.close(channel)
        os._exit(_guard(child, lifeline, scratch, grace_time))
    os.close(lifeline)
    os.set_inheritable(channel, False)
    faulthandler.enable()
    with suppress(EOFError, ConnectionError):
        _serve(Connection(channel), scratch)


def _guard(child: int, lifeline: int, scratch: Path, grace_time: float) -> int:
    """Returns the child's exit code, with 128 added to a signal's number."""
    woken, alarm = os.pipe()
    os.set_blocking(alarm, False)
    signal.set_wakeup_fd(alarm)
    heard: list[int] = []
    signal.signal(signal.SIGCHLD, lambda *_: None)
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: heard.append(number))
    watched, deadline, code = [woken, lifeline], None, -signal.SIGTERM
    while deadline is None or time.monotonic() < deadline:
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            code = os.waitstatus_to_exitcode(status)
            break
        wait = None if deadline is None else max(0.0, deadline - time.monotonic())
        for ready in select.select(watched, [], [], wait)[0]:
            message = os.read(ready, 1)
            if not message:
                watched, deadline = [woken], time.monotonic() + LAST_CHANCE
            elif ready == lifeline or message[0] != signal.SIGCHLD:
                deadline = 0.0
    announce_stop()
    if this_job() and (heard or (code == -signal.SIGTERM and deadline is None)):
        # The queue has probably told them too, and a second signal makes mpirun give up tidying.
        grace_time /= 2
        await_descendants(grace_time)
    terminate_descendants()
    await_descendants(grace_time)
    end_descendants()
    shutil.rmtree(scratch, ignore_errors=True)
    return code if code >= 0 else 128 - code


def _serve(channel: Connection, scratch: Path) -> None:
    """Answers a recipe with None, and a batch with lists of outcomes and then None."""
    recipe: Recipe = channel.recv()
    try:
        with located(recipe.key):
            model = _load(recipe, scratch)
            channel.send(None)
            while True:
                batch = channel.recv()
                started, failures = time.monotonic(), 0
                for outcomes in model.run(batch):
                    heed_stop()
                    channel.send(outcomes)
                    failures = failures + 1 if outcomes and outcomes[-1].fails(batch.used) else 0
                    if time.monotonic() - started > TIME_SLICE or failures == batch.most_failures:
                        break
                channel.send(None)
    except (InputError, PlatformError, SourcesMissing) as error:
        channel.send(error)


def _load(recipe: Recipe, scratch: Path) -> CommandModel | FunctionModel:
    workplace = Workplace(recipe, scratch)
    os.chdir(workplace.folder)
    # Behind the host's own entries: the driver's may belong to another installation.
    sys.path += [entry for entry in recipe.search_path if entry not in sys.path]
    if recipe.function:
        return FunctionModel(workplace, recipe.function)
    assert recipe.command
    adopt_orphans()
    return CommandModel(workplace, recipe.command)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), float(sys.argv[4]))
