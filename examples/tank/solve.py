"""A pressurised spherical tank with a steel cap, solved by CalculiX.

Reads `tank.json`, writes the deck, runs `ccx`, and leaves its results in `result.json`. Half the
tank is meshed with axisymmetric eight-node elements. The cap covers the pole, flush with the
inner wall, and the aluminium shell tapers down to meet it. The analysis is linear elastic, so the
yield stresses change `usage` but not `stress`. Lengths are in mm, stresses in MPa, moduli in GPa.
"""

import json
import math
import subprocess
import sys
from pathlib import Path

LAYERS, SECTORS = 4, 18  # Elements through the wall, and from the pole to the equator.
CAP_SECTORS, TAPER_SECTORS = 4, 4
POISSON = 0.3


def node(ring, ray):
    """Rings count outwards and rays from the pole, both in half elements."""
    return 1 + ray * (2 * LAYERS + 1) + ring


def mesh(tank):
    lines = ["*NODE, NSET=NALL"]
    for ray in range(2 * SECTORS + 1):
        angle = math.pi / 2 * ray / (2 * SECTORS)
        taper = min(max((ray / 2 - CAP_SECTORS) / TAPER_SECTORS, 0), 1)
        wall = tank["T_cap"] + taper * (tank["T_shell"] - tank["T_cap"])
        for ring in range(2 * LAYERS + 1):
            if ring % 2 and ray % 2:
                continue
            radius = tank["R_int"] + wall * ring / (2 * LAYERS)
            # CalculiX cuts a field at 20 characters without a word, exponent and all.
            x, y = radius * math.sin(angle), radius * math.cos(angle)
            lines.append(f"{node(ring, ray)}, {x:.12e}, {y:.12e}")
    anticlockwise = [(0, 0), (0, 2), (2, 2), (2, 0), (0, 1), (1, 2), (2, 1), (1, 0)]
    for sector in range(SECTORS):
        lines.append(f"*ELEMENT, TYPE=CAX8, ELSET={'CAP' if sector < CAP_SECTORS else 'SHELL'}")
        for layer in range(LAYERS):
            nodes = [node(2 * layer + ring, 2 * sector + ray) for ring, ray in anticlockwise]
            lines.append(", ".join(map(str, [1 + sector * LAYERS + layer, *nodes])))
    return lines


def deck(tank):
    lines = mesh(tank)
    for part, modulus in (("CAP", tank["E_cap"]), ("SHELL", tank["E_shell"])):
        lines += [f"*MATERIAL, NAME={part}", "*ELASTIC", f"{1000 * modulus:.12e}, {POISSON}"]
        lines += [f"*SOLID SECTION, ELSET={part}, MATERIAL={part}"]
    lines.append("*BOUNDARY")
    for ring in range(2 * LAYERS + 1):
        lines += [f"{node(ring, 0)}, 1, 1", f"{node(ring, 2 * SECTORS)}, 2, 2"]
    lines += ["*STEP", "*STATIC", "*DLOAD"]
    lines += [f"{1 + sector * LAYERS}, P1, {tank['P']:.12e}" for sector in range(SECTORS)]
    return "\n".join([*lines, "*EL FILE, OUTPUT=2D", "S", "*END STEP", ""])


def von_mises(results):
    """The equivalent stress at each node, from the fixed-width stress block of a .frd file."""
    stresses = {}
    block = results.partition(" -4  STRESS")[2].partition("\n -3")[0]
    for line in block.splitlines():
        if line.startswith(" -1"):
            xx, yy, zz, *shears = (float(line[13 + 12 * i : 25 + 12 * i]) for i in range(6))
            normal = (xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2
            stresses[int(line[3:13])] = math.sqrt(normal / 2 + 3 * sum(s * s for s in shears))
    return stresses


def solve(tank, folder=Path()):
    (folder / "tank.inp").write_text(deck(tank))
    try:
        subprocess.run(["ccx", "tank"], cwd=folder, check=True)
    except FileNotFoundError:
        sys.exit("CalculiX's ccx is not on the PATH. On Debian: apt-get install calculix-ccx")
    stresses = von_mises((folder / "tank.frd").read_text())
    if not stresses:
        sys.exit("CalculiX wrote no stresses.")  # It exits 0 on most errors.
    # Nodes on the seam average two materials, and belong to neither.
    seam, rays = 2 * CAP_SECTORS, range(2 * SECTORS + 1)
    cap = max(stresses[node(0, ray)] for ray in rays if ray < seam)
    shell = max(stresses[node(0, ray)] for ray in rays if ray > seam)
    usage = max(shell / tank["sigma_y_shell"], cap / tank["sigma_y_cap"])
    return {"stress": shell, "usage": usage}


if __name__ == "__main__":
    result = solve(json.loads(Path("tank.json").read_text()))
    Path("result.json").write_text(json.dumps(result))
