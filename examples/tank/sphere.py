"""The tank as a plain thick sphere of one material: Lame's closed form."""


def von_mises(pressure, radius, wall):
    """The equivalent stress on the inner wall."""
    outer = (radius + wall) ** 3
    return 1.5 * pressure * outer / (outer - radius**3)


def simulate(x):
    # The shell's stress peaks where it has tapered to the cap's thickness, so that is the wall.
    stress = von_mises(x["P"], x["R_int"], x["T_cap"])
    return {"stress": stress, "usage": stress / x["sigma_y_shell"]}
