"""Failures that are neither the study's fault nor the model's."""

import errno

from sobol_core.errors import InputError


class PlatformError(RuntimeError):
    """The disk, the cluster or a server let the campaign down. The same command resumes it."""


class CampaignBusy(InputError):
    """Another driver holds the campaign's lock."""


class SolverMissing(InputError):
    """The command's program cannot be started: a mistake in the study, or a mount that is gone."""


class Cancelled(BaseException):
    """Someone asked the campaign to stop. Like an interrupt, it is no failure, and passes handlers.

    The message says how it was asked, as in "cancelled in Prefect".
    """


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def disk_full(place: object) -> PlatformError:
    return PlatformError(f"There is no room left to write in {place}. Free some, and run again.")
