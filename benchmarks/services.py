"""Real Dask, Prefect and Slurm services on loopback, for the fault drill and the tests."""

import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

LOOPBACK = "127.0.0.1"
MARK = "SOBOL_TRIAL"
BIN = Path(sys.executable).parent
SLURM_CONF = """\
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs={cores} RealMemory=16000
PartitionName=trial Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
# Slurm enforces a limit on a user's jobs only with its accounting, which needs a database.
SUBMIT_LIMIT = 2
SLURM_ACCOUNTING = """\
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort={port}
AccountingStoragePass={folder}/munge.socket
AccountingStorageEnforce=limits
PartitionName=limited Nodes=ALL MaxTime=INFINITE State=UP QOS=limited
"""
SLURMDBD_CONF = """\
DbdHost={host}
DbdAddr=127.0.0.1
DbdPort={port}
CommunicationParameters=NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
PidFile={folder}/accounts.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
"""


def environment(folder, **more):
    """Every process started with this can be found again by `survivors(folder)`."""
    quiet = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    own = {MARK: str(folder), "PREFECT_HOME": str(Path(folder) / "prefect")}
    return os.environ | quiet | own | {"PATH": f"{BIN}:{os.environ['PATH']}"} | more


def survivors(folder):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == str(folder) and process.pid != os.getpid():
                found.append(process)
    return found


def wait_until(condition, what, patience=180, pause=0.05):
    deadline = time.monotonic() + patience
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)
    return value


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with suppress(OSError), socket.create_connection((LOOPBACK, port), 1):
        return True
    return False


class Service:
    """A process in a group of its own, which can be killed and started again."""

    def __init__(self, command, env, log, ready=lambda: True, cwd=None):
        self.command, self.env, self.ready, self.cwd = list(map(str, command)), env, ready, cwd
        self.log, self.process = Path(log), None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def alive(self):
        return self.process is not None and self.process.poll() is None

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command, env=self.env, cwd=self.cwd, stdout=log, stderr=log, process_group=0
            )
        try:
            wait_until(lambda: not self.alive or self.ready(), self.command)
        except BaseException:
            self.kill()
            raise
        if self.process.poll():
            raise RuntimeError(f"{self.command} ended:\n{self.log.read_text()[-3000:]}")

    def kill(self):
        if self.alive:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


def dask_scheduler(folder, port, *options):
    command = [BIN / "dask", "scheduler", "--host", LOOPBACK, "--port", port, *options]
    command += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    log = folder / "scheduler.log"
    return Service(command, environment(folder), log, lambda: is_listening(port))


def dask_worker(folder, address, threads, *options, wrapper=()):
    command = [*wrapper, BIN / "dask", "worker", address, "--host", LOOPBACK, "--nthreads", threads]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *options]
    return Service(command, environment(folder), folder / "worker.log", cwd="/")


def prefect_server(folder, port):
    def is_healthy():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(f"{prefect_url(port)}/health", timeout=5):
            return True
        return False

    command = [BIN / "prefect", "server", "start", "--host", LOOPBACK, "--port", port, "--no-ui"]
    env = environment(folder, PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS="2")
    return Service(command, env, folder / "prefect.log", is_healthy)


def prefect_url(port):
    return f"http://{LOOPBACK}:{port}/api"


@contextmanager
def slurm(folder, accounting=False, cores=4):
    """A one-node cluster; needs root. Yields the path that clients take as SLURM_CONF.

    With `accounting`, its partition `limited` takes only `SUBMIT_LIMIT` jobs of a user.
    """
    host, conf = socket.gethostname().partition(".")[0], folder / "slurm.conf"
    ports = free_port(), free_port()
    conf.write_text(SLURM_CONF.format(host=host, folder=folder, ports=ports, cores=cores))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    env, log = environment(folder, SLURM_CONF=str(conf)), folder / "slurm.log"

    def ask(*command):
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout.strip()

    ask("mungekey", "--create", f"--keyfile={folder}/munge.key")
    munge = ["munged", "--foreground", "--force", f"--origin={LOOPBACK}"]
    munge += [f"--socket={folder}/munge.socket", f"--key-file={folder}/munge.key"]
    munge += [f"--pid-file={folder}/munge.pid", f"--seed-file={folder}/munge.seed"]
    with (
        Service(munge, env, log, (folder / "munge.socket").exists),
        _slurm_accounts(folder, host, env) if accounting else ExitStack(),
        Service(["slurmctld", "-D", "-c"], env, log),
        Service(["slurmd", "-D", "-c"], env, log, lambda: ask("sinfo", "-h", "-o%t") == "idle"),
    ):
        try:
            yield conf
        finally:
            ask("scancel", f"--user={os.getuid()}")
            wait_until(lambda: not ask("squeue", "-h"), "the jobs to end")


@contextmanager
def _slurm_accounts(folder, host, env):
    port, log, database = free_port(), folder / "slurm.log", folder / "database.socket"
    with (folder / "slurm.conf").open("a") as conf:
        conf.write(SLURM_ACCOUNTING.format(folder=folder, port=port))
    (folder / "slurmdbd.conf").write_text(SLURMDBD_CONF.format(host=host, folder=folder, port=port))
    (folder / "slurmdbd.conf").chmod(0o600)
    (folder / "database").mkdir(mode=0o700)
    options = ["--no-defaults", "--user=root", f"--datadir={folder}/database"]
    options += ["--innodb-log-file-size=4M", "--innodb-flush-log-at-trx-commit=0"]
    install = ["mariadb-install-db", *options, "--skip-test-db", "--force"]
    subprocess.run(install, env=env, check=True, capture_output=True)
    server = ["mariadbd", *options, f"--socket={database}", "--skip-networking"]
    env = env | {"MYSQL_UNIX_PORT": str(database)}
    with (
        Service(server, env, log, database.exists),
        Service(["slurmdbd", "-D"], env, log, lambda: is_listening(port)),
    ):
        for words in ("cluster trial", f"qos limited MaxSubmitJobsPerUser={SUBMIT_LIMIT}"):
            command = ["sacctmgr", "--immediate", "add", *words.split()]
            subprocess.run(command, env=env, check=True, capture_output=True)
        yield
