"""Ways to look at, and to cut off, the real Prefect server that the tests share."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from urllib.parse import urlsplit

import psutil
from prefect.client.schemas.filters import FlowRunFilter, LogFilter
from prefect.events.worker import EventsWorker
from prefect.settings import PREFECT_API_URL, temporary_settings

from benchmarks import services


@contextmanager
def served_by(url):
    """Prefect's one sender of events keeps the address that it first had."""
    EventsWorker.drain_all()
    try:
        with temporary_settings({PREFECT_API_URL: url}):
            yield
    finally:
        EventsWorker.drain_all()


@contextmanager
def meanwhile(action, finally_):
    """Run `action` beside the block. `finally_` lets the block end even if that fails."""

    def act():
        try:
            action()
        finally:
            finally_()

    with ThreadPoolExecutor(1) as thread:
        done = thread.submit(copy_context().run, act)
        try:
            yield
        finally:
            done.result()


def solvers(project):
    found = []
    for process in services.survivors(project.folder):
        with suppress(psutil.Error):  # It may just have ended.
            found += [process] if "solver.sh" in process.cmdline() else []
    return found


def flow_states(client, word):
    """The states' names of the flow runs with `word` in their names, by name."""
    runs = client.read_flow_runs(flow_run_filter=FlowRunFilter(name={"like_": word}))
    return {run.name: run.state.name for run in sorted(runs, key=lambda run: run.created)}


def flow_run(client, name):
    runs = client.read_flow_runs(flow_run_filter=FlowRunFilter(name={"any_": [name]}))
    return max(runs, key=lambda run: run.created)


def task_runs(client, flow_name, prefix):
    runs = client.read_task_runs(flow_run_filter=FlowRunFilter(name={"any_": [flow_name]}))
    return [run for run in runs if run.state and run.name.startswith(prefix)]


def log_of(client, task_run):
    logs = client.read_logs(LogFilter(task_run_id={"any_": [task_run.id]}))
    return "\n".join(log.message for log in logs)


class Wire:
    """A port that leads to the server, until it is cut. Starting a server anew takes too long."""

    def __init__(self, url):
        self._target, self._port = urlsplit(url).port, services.free_port()
        self.url, self._sockets = services.prefect_url(self._port), []

    def mend(self):
        listener = socket.create_server((services.LOOPBACK, self._port))
        self._sockets.append(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def cut(self):
        while self._sockets:
            with self._sockets.pop(0) as each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                ends = (
                    listener.accept()[0],
                    socket.create_connection((services.LOOPBACK, self._target)),
                )
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    @staticmethod
    def _pass_on(source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
