"""Synthetic PEST files whose right answers are known by construction."""

import math
from collections.abc import Iterable
from pathlib import Path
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
    that end a number, and takes a semi-fixed number from the first column up to a blank."""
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
            may_abut = not (plain and items[-1].startswith("("))
            line, more = _cell(random, line, name, text, mark, plain, may_abut)
            items += more if plain or random.random() < 0.8 else ["\n&", *more]
        output += [*passed, line]
        instructions.append(" ".join(items))
    return Listing("\n".join(output) + "\n", "\n".join(instructions) + "\n", values)


def _number(random: Random, plain: bool) -> str:
    value = random.uniform(-1, 1) * 10 ** random.randint(0, 3)
    spellings = [f"{value:.6f}", f"{value * 1e-20:.6E}", f"{value:.5e}"]
    return random.choice(spellings if plain else [*spellings, f"{value:.6E}".replace("E", "D")])


def _cell(
    random: Random, line: str, name: str, text: str, mark: str, plain: bool, may_abut: bool
) -> tuple[str, list[str]]:
    """The line with one more number, and the instructions that reach and read it."""
    gap, free = " " * random.randint(1, 4), f"!{name}!"
    ways = ["free", "comma", "dummy", "whitespace", "marker", "fixed", "semi_fixed"]
    ways = [way for way in ways if may_abut or way != "comma"]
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


# Reads `name value` rows, and prints a head for each well: a sum of all the values, each weighted
# by a sine. It needs no Python, whose start would take longer than the rest of a run.
_SOLVER = """
{ value[NR] = $2 }
END {
    print "HEADS"
    for (well = 1; well <= WELLS; well++) {
        head = 0
        for (row = 1; row <= NR; row++) head += value[row] * sin(well * row)
        printf "well %d = %.15E\\n", well, head
    }
}
"""
_NAMES = ("HK{}", "sy-{}", "pname:rch_i:{}", "{}k", "por.{}")


class Parameter(NamedTuple):
    name: str
    transform: str
    initial: float
    scale: float
    offset: float
    parent: int | None


class Case(NamedTuple):
    """Each parameter's bounds are a tenth and ten times its initial value. Each observation is a
    name, a value, a weight and a group."""

    parameters: list[Parameter]
    observations: list[tuple[str, float, float, str]]

    def draw(self, seed: int) -> dict[str, float]:
        """A value within its bounds for each adjustable parameter."""
        random = Random(seed)
        free = (each for each in self.parameters if each.transform in ("none", "log"))
        return {each.name.lower(): each.initial * 10 ** random.uniform(-1, 1) for each in free}

    def objective(self, point: dict[str, float]) -> float:
        """PEST's phi, from its definition."""
        values = []
        for each in self.parameters:
            leader = each if each.parent is None else self.parameters[each.parent]
            ratio = point.get(leader.name.lower(), leader.initial) / leader.initial
            values.append(each.initial * ratio * each.scale + each.offset)
        phi = 0.0
        for well, (_, observed, weight, _) in enumerate(self.observations, 1):
            head = sum(value * math.sin(well * row) for row, value in enumerate(values, 1))
            phi += (weight * (head - observed)) ** 2
        return phi

    def write(self, folder: Path, version: int = 1) -> Path:
        """The control file, and the model beside it."""
        fields = "".join(f"p ~{each.name.upper():<24}~\n" for each in self.parameters)
        reads = "".join(f"l1 @=@ !{name.upper()}!\n" for name, *_ in self.observations)
        files = {
            "model.tpl": f"ptf ~\n{fields}",
            "model.ins": f"pif @\n@HEADS@\n{reads}",
            "model.awk": _SOLVER.replace("WELLS", str(len(self.observations))),
            **(self._version_1() if version == 1 else self._version_2()),
        }
        for name, text in files.items():
            (folder / name).write_text(text)
        return folder / "case.pst"

    def _rows(self) -> list[list[object]]:
        return [
            [name, kind, "factor", value, value / 10, value * 10, f"g{row % 2}", scale, offset, 1]
            for row, (name, kind, value, scale, offset, _) in enumerate(self.parameters)
        ]

    def _parents(self) -> list[str]:
        places = (each.parent for each in self.parameters)
        return ["" if place is None else self.parameters[place].name for place in places]

    def _version_1(self) -> dict[str, str]:
        groups = sorted({group for *_, group in self.observations})
        pairs = zip(self.parameters, self._parents(), strict=True)
        lines = [
            "pcf\n* control data\nrestart estimation",
            f"{len(self.parameters)} {len(self.observations)} 2 0 {len(groups)}",
            "1 1 double point 1 0 0\n10 -3 0.3 0.01 10\n10 10 0.001\n0.1\n0 0.01 3 3 0.01 3\n0 0 0",
            "* parameter groups",
            *(f"g{group} relative 0.01 0 switch 2 parabolic" for group in range(2)),
            "* parameter data",
            *(" ".join(map(str, row)) for row in self._rows()),
            *(f"{each.name} {parent}" for each, parent in pairs if parent),
            "* observation groups",
            *groups,
            "* observation data",
            *(" ".join(map(str, row)) for row in self.observations),
            "* model command line\nawk -f model.awk model.in > model.out",
            "* model input/output\nmodel.tpl model.in\nmodel.ins model.out\n",
        ]
        return {"case.pst": "\n".join(lines)}

    def _version_2(self) -> dict[str, str]:
        def table(header: str, rows: Iterable[Iterable[object]]) -> str:
            return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])

        pairs = zip(self._rows(), self._parents(), strict=True)
        return {
            "case.pst": "pcf version=2\n* control data keyword\npestmode estimation\nnoptmax 0\n"
            "* parameter data external\npar.csv\n* observation data external\nobs.csv\n"
            "* model command line\nawk -f model.awk model.in > model.out\n"
            "* model input external\ntpl.csv\n* model output external\nins.csv\n",
            "par.csv": table(
                "parnme,partrans,parchglim,parval1,parlbnd,parubnd,pargp,scale,offset,dercom,partied",
                ([*row, parent] for row, parent in pairs),
            ),
            "obs.csv": table("obsnme,obsval,weight,obgnme", self.observations),
            "tpl.csv": table("pest_file,model_file", [["model.tpl", "model.in"]]),
            "ins.csv": table("pest_file,model_file", [["model.ins", "model.out"]]),
        }


def case(seed: int, observations: int = 12, groups: int = 3) -> Case:
    """Eight parameters, of every kind, and observations of which a fifth have no weight."""
    random = Random(seed)
    parameters = []
    for row, kind in enumerate(["log", "none", "fixed", "tied"] * 2):
        name, initial = random.choice(_NAMES).format(row), round(random.uniform(0.5, 5), 3)
        scale, offset = random.choice([(1.0, 0.0), (1.0, 0.0), (-2.5, 0.0), (0.3, -7.0)])
        parent = random.choice([0, 1]) if kind == "tied" else None
        parameters.append(Parameter(name, kind, initial, scale, offset, parent))
    rows = [
        (
            f"oname:h_well:{well}",
            round(random.uniform(-9, 9), 4),
            round(random.uniform(0.1, 3), 2) if well % 5 != 4 else 0.0,
            f"Layer{random.randrange(groups)}",
        )
        for well in range(observations)
    ]
    return Case(parameters, rows)


def start_only(study: Path, made: Case, point: dict[str, float]) -> None:
    """Edit an imported study, so that its one run is at these values of PEST's parameters."""
    scaled = {each.name.lower() for each in made.parameters if (each.scale, each.offset) != (1, 0)}
    start = "".join(
        f'start."{name}{"_unscaled" if name in scaled else ""}" = {value}\n'
        for name, value in point.items()
    )
    study.write_text(study.read_text().replace("max_runs = 100\n", f"max_runs = 1\n{start}"))
