"""The `sobol` command: its process and exit codes. `commands/app.py` declares its arguments."""

import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from typer import Exit, TyperException
from typer.main import get_group

from sobol_core.errors import InputError, ModelError
from sobol_flows.commands.app import app
from sobol_flows.commands.spelling import spelt_out
from sobol_tasks.errors import Cancelled, PlatformError
from sobol_tasks.models.environment import set_default

FAILED = 1  # The model, the disk, the cluster or a server.
BAD_INPUT = 2  # As for a misused command line.
_SIGNALLED = 128  # A shell reports death by a signal as this plus the signal's number.
_EXIT_SECONDS = 15  # Ample for a server that is up to take the last events.
_GO_ON = "Finished runs are kept; run again to go on."


class Terminated(BaseException):
    """A signal to end, raised so that solvers are stopped and results written on the way out."""


def program() -> NoReturn:
    """`main`, with the settings that only a process of its own may take."""
    # Errors reach the user once, from `main`. Prefect's own record of a run stays on its server.
    set_default("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    # So does a server that is down, of which Prefect would complain for each event and log record.
    set_default("PREFECT_INTERNAL_LOGGING_LEVEL", "CRITICAL")
    logging.raiseExceptions = False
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
    words = sys.argv[1:] if arguments is None else list(arguments)
    command = get_group(app)
    try:
        # Not `app()`, which would end on an interrupt or a broken pipe in its own way.
        with command.make_context("sobol", spelt_out(words, command)) as context:
            command.invoke(context)
    except Exit as end:
        return end.exit_code
    except TyperException as misuse:
        return _complain(f"{misuse.format_message()}\nSee `sobol --help`.", BAD_INPUT)
    except InputError as error:
        return _complain(str(error), BAD_INPUT)
    except (ModelError, PlatformError) as error:
        return _complain(str(error), FAILED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + signal.SIGPIPE
    except (KeyboardInterrupt, Terminated) as error:
        number = error.args[0] if isinstance(error, Terminated) else signal.SIGINT
        return _complain(f"interrupted. {_GO_ON}", _SIGNALLED + number)
    except Cancelled as error:  # As when Prefect cancels a deployment's run, which is by SIGTERM.
        return _complain(f"{error}. {_GO_ON}", _SIGNALLED + signal.SIGTERM)
    return 0


def _terminate(number: int, _: object) -> None:
    raise Terminated(number)


def _complain(message: str, code: int) -> int:
    print(f"sobol: {message}", file=sys.stderr)
    return code
