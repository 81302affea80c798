"""How `sobol cancel` reaches a driver, which may be on another machine.

The request is a lock in the campaign's folder. It dies with whoever asks, so none is left over to
stop a later driver.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sobol_tasks.errors import Cancelled, PlatformError

_REQUEST_FILE = "cancel.lock"
_LOOK_SECONDS = 0.5


@contextmanager
def asking_to_stop(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / _REQUEST_FILE))
        except OSError as error:
            raise PlatformError(
                f"Nothing can be written to {folder}: {error.strerror}. Cancel the campaign as "
                "the user who runs it."
            ) from None
        yield


class StopRequests:
    def __init__(self, folder: Path) -> None:
        self._path, self._looked = folder / _REQUEST_FILE, time.monotonic()

    def check(self) -> None:
        """Raises `Cancelled` if someone is asking."""
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        self._looked = time.monotonic()
        try:
            if self._path.exists():
                with FileLock(self._path, timeout=0):
                    pass
        except Timeout:
            raise Cancelled("cancelled by `sobol cancel`") from None
        except OSError:  # Another user's file, or a mount that is away, is no request.
            pass
