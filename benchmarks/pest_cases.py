"""Synthetic PEST files whose right answers are known by construction."""

from random import Random
from typing import NamedTuple

_CELL_WIDTH = 14
_FILLER = ("", " iteration converged", " ---- 12 34 ----", "\f page 2")


class Listing(NamedTuple):
    """A solver's output, the instructions that read it, and the numbers that were written."""

    output: str
    instructions: str
    values: dict[str, float]


def listing(seed: int, rows: int = 12, plain: bool = False) -> Listing:
    """With `plain`, only what pyemu's reader supports: it has no tabs, `&`, D exponents or markers
    that end a number, and takes a semi-fixed number from the first column on."""
    random = Random(seed)
    mark = random.choice("@~$%" if plain else "@~$#")
    output, instructions, values = [], [f"pif {mark}"], {}
    for row in range(rows):
        passed = random.choices(_FILLER, k=random.randrange(3))
        line, items = "", [f"l{len(passed) + 1}"]
        if (start := random.choice(["advance", "marker", "markers"])) != "advance":
            line, items = f" STEP {row};", [f"{mark}STEP {row};{mark}"]
        if start == "markers":
            passed.append(f"{line} trial 9.5 8.5")
            line, items = f"{line} final result", [*items, f"{mark}final result{mark}"]
        for column in range(random.randint(1, 6)):
            name, text = f"Obs_{row}.{column}", _number(random, plain)
            values[name.lower()] = float(text.replace("D", "E"))
            line, more = _cell(random, line, name, text, mark, plain)
            items += more if plain or random.random() < 0.8 else ["\n&", *more]
        output += [*passed, line]
        instructions.append(" ".join(items))
    return Listing("\n".join(output) + "\n", "\n".join(instructions) + "\n", values)


def _number(random: Random, plain: bool) -> str:
    value = random.uniform(-1, 1) * 10 ** random.randint(0, 3)
    spellings = [f"{value:.6f}", f"{value * 1e-20:.6E}", f"{value:.5e}"]
    return random.choice(spellings if plain else [*spellings, f"{value:.6E}".replace("E", "D")])


def _cell(
    random: Random, line: str, name: str, text: str, mark: str, plain: bool
) -> tuple[str, list[str]]:
    """The line with one more number, and the instructions that reach and read it."""
    gap, free = " " * random.randint(1, 4), f"!{name}!"
    ways = ["free", "comma", "dummy", "whitespace", "marker", "fixed", "semi_fixed"]
    first = len(line + gap) + 1
    match random.choice(ways if plain else [*ways, "tab", "ended", "touching"]):
        case "comma":
            return f"{line},{text}", [free]
        case "dummy":
            return f"{line}{gap}77.25{gap}{text}", ["!dum!", free]
        case "whitespace":
            return f"{line}{gap}well{gap}{text}", ["w", "w", free]
        case "marker":
            return f"{line} 5 head ={text}", [f"{mark}head ={mark}", free]
        case "fixed":
            columns = f"{len(line) + 1}:{len(line) + _CELL_WIDTH}"
            return line + text.rjust(_CELL_WIDTH), [f"[{name}]{columns}"]
        case "semi_fixed":
            return line + gap + text, [f"({name}){first - 1}:{first + 2}"]
        case "touching":
            return line + gap + text, [f"({name}){first + 2}:{first + 4}"]
        case "tab":
            return f"{line}{gap}3 4{text}", [f"t{first + 2}", free]
        case "ended":
            return f"{line}{gap}{text}m/s", [free, f"{mark}m/s{mark}"]
    return line + gap + text, [free]
