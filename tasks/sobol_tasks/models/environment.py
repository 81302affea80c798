"""The environment in which a model runs."""

import shlex
from collections.abc import Sequence


def setup_script(lines: Sequence[str]) -> str:
    """Shell text that runs the user's lines, and exits with a message at the first that fails.

    `set -e` would also reach into the scripts that they source, few of which are written for it.
    """
    messages = (shlex.quote(f"compute.setup failed at: {line}") for line in lines)
    return "\n".join(
        f"{{ {line}\n}} || {{ echo {message} >&2; exit 1; }}"
        for line, message in zip(lines, messages, strict=True)
    )
