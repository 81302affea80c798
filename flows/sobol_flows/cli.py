"""The `sobol` command: its arguments and exit codes. A command's module loads only when used."""

import argparse
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn

from sobol_core.errors import InputError, ModelError
from sobol_flows.commands import analyze
from sobol_tasks.errors import PlatformError

FAILED, BAD_INPUT = 1, 2
_EXIT_SECONDS = 15
_OPTIONS: dict[str, dict[str, Any]] = {
    "study": {"type": Path, "metavar": "STUDY", "help": "the study's .toml file"},
    "campaign": {"type": Path, "metavar": "DIR", "help": "the campaign's folder, or its study"},
    "file": {"type": Path, "metavar": "FILE", "help": "a .csv, .tsv, .xlsx or .parquet table"},
    "example": {
        "nargs": "?",
        "metavar": "EXAMPLE",
        "help": "starter (default), tank, land_use, ...",
    },
    "folder": {"nargs": "?", "type": Path, "metavar": "FOLDER", "help": "by default, this one"},
    "--dir": {"type": Path, "metavar": "D", "help": "the campaign's folder (STUDY.campaign)"},
    "--workers": {"type": int, "metavar": "N", "help": "the most runs at once"},
    "--json": {"action": "store_true", "help": "print what results.json holds"},
    "--runs": {"type": int, "default": 5, "metavar": "N", "help": "runs to repeat (5)"},
    "--tolerance": {
        "type": float,
        "default": 1e-6,
        "help": "the difference allowed, as a share of an output's range (1e-6)",
    },
    "--cron": {"required": True, "metavar": "EXPR", "help": 'when to run, as in "0 22 * * *"'},
    "--timezone": {"metavar": "ZONE", "help": "such as Europe/Paris (UTC)"},
}
_RUN_OPTIONS = "study --dir --workers --json"
# Each command's module in `sobol_flows.commands`, its options, and its line in the help.
COMMANDS = {
    "init": ("init", "example folder", "write a starter study, or an example"),
    "check": ("check", "study", "validate a study, and make one run at the nominal values"),
    "run": ("running", _RUN_OPTIONS, "run or resume a campaign"),
    "status": ("reading", "campaign --json", "show a campaign's results so far"),
    "report": ("reading", "campaign", "write report.html from the runs so far"),
    "export": ("reading", "campaign file", "write every run to a table"),
    "ask": ("by_hand", "study file --dir", "write the next runs to make to a table"),
    "tell": ("by_hand", "study file --dir --json", "take the outputs of those runs back"),
    "analyze": ("reading", "", "estimate indices from runs that already exist"),
    "retry": ("running", _RUN_OPTIONS, "make the failed runs again, and go on"),
    "reread": ("upkeep", "study --dir", "read the kept run folders again, after fixing a reader"),
    "verify": (
        "upkeep",
        "study --dir --workers --runs --tolerance",
        "repeat some stored runs, to see whether the model has drifted",
    ),
    "serve": ("running", "study --cron --timezone --dir --workers", "run a study on a schedule"),
}


class Terminated(BaseException):
    """A signal to end, raised so that solvers are stopped and results written on the way out."""


def program() -> NoReturn:
    """`main`, with the settings that only a process of its own may take."""
    # Errors reach the user once, from `main`. Prefect's own record of a run stays on its server.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    # Loading Prefect makes millions of lasting objects; searching them for cycles takes seconds.
    gc.set_threshold(200_000)
    # A shell starts background commands deaf to this, and `kill -INT` should stop those too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    code = main()
    # At exit, Prefect retries each unsent event, which for a server that is down can take hours.
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [code])
    deadline.daemon = True
    deadline.start()
    gc.freeze()
    sys.exit(code)


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    options = build_parser().parse_args(analyze.with_codes_attached(words))
    try:
        module = COMMANDS[options.command][0]
        return resolve_name(f"sobol_flows.commands.{module}:{options.command}")(options) or 0
    except InputError as error:
        return _complain(str(error), BAD_INPUT)
    except (ModelError, PlatformError) as error:
        return _complain(str(error), FAILED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (KeyboardInterrupt, Terminated) as error:
        number = error.args[0] if isinstance(error, Terminated) else signal.SIGINT
        return _complain("interrupted. Finished runs are kept; run again to go on.", 128 + number)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sobol", description="Which inputs of a simulator matter, and which values fit data?"
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, options, purpose) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        for option in options.split():
            command.add_argument(option, **_OPTIONS[option])
    analyze.add_arguments(commands.choices["analyze"])
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print(f"sobol-flows {version('sobol-flows')}")
        parser.exit()


def _terminate(number: int, _: object) -> None:
    raise Terminated(number)


def _complain(message: str, code: int) -> int:
    print(f"sobol: {message}", file=sys.stderr)
    return code
