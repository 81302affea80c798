"""PEST's command lines, which a shell runs, as the arguments of `[model] command`."""

import re
import shlex
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from sobol_tasks.files.pest.sections import existing_name

_NEEDS_SHELL = re.compile(r"[<>|&;$`*?(~]|^\w+=")
# A word outside quotes, or else all that a pair of quotes holds.
_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s<>|&;()"']+""")
# Braces around a name, which an argument would take for a field.
_FIELD = re.compile(r"(?<!\$)(?=\{\s*[^\W\d]\w*\s*\})")
_WINDOWS_SUFFIXES = (".bat", ".cmd", ".exe")
_SHELL_WORDS = ("cd", "export", "for", "if", "set")


def command_arguments(lines: Sequence[str], folders: Sequence[str], top: Path) -> list[str]:
    """The lines in turn, after making `folders`. A shell is called only if they need one."""
    steps = [_portable(line, top) for line in lines]
    if folders:
        steps.insert(0, shlex.join(["mkdir", "-p", *folders]))
    if len(steps) == 1 and not _NEEDS_SHELL.search(steps[0]) and not _has_open_quote(steps[0]):
        return shlex.split(steps[0])
    return ["sh", "-c", " && ".join(steps)]


def command_warnings(lines: Sequence[str], top: Path) -> Iterator[str]:
    for line in lines:
        program = "".join(_WORD.findall(_portable(line, top))[:1]).strip("\"'")
        is_found = (top / program).is_file() or shutil.which(program) or re.search("[{=]", program)
        if program.lower().endswith(_WINDOWS_SUFFIXES):
            yield f"{program} seems to be for Windows; put this system's own in model.command."
        elif not is_found and program not in _SHELL_WORDS:
            yield f"{program} is neither beside the control file nor on the PATH."


def _portable(line: str, top: Path) -> str:
    """The line as it must be to run in a copy of the folder, under a POSIX shell."""
    if re.fullmatch(r"""(["'])[^"']*\1""", line) and not (top / line[1:-1]).is_file():
        line = line[1:-1]

    def mended(word: re.Match[str]) -> str:
        text, before = word[0], word.string[: word.start()].rstrip()
        is_program = not before or before[-1] in "&|;("
        if text.lower() == "nul" and before.endswith(">"):
            return "/dev/null"
        if is_program and shutil.which(text) and "/" not in text:
            return text
        if is_program and re.fullmatch(r"python3?(?:\.exe)?", text):
            return '"{python}"'
        name = existing_name(text.strip("\"'"), top) if len(text) < 256 else ""
        if not (top / name).is_file():
            return text.replace("\\", "/") if text[0] not in "\"'" else text
        if name.startswith("../"):
            return '"{study}"/' + shlex.quote(name)
        return shlex.quote(f"./{name}" if is_program and "/" not in name else name)

    return _WORD.sub(mended, _FIELD.sub("\0", line)).replace("\0", "\\")


def _has_open_quote(line: str) -> bool:
    try:
        shlex.split(line)
    except ValueError:
        return True
    return False
