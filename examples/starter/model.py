"""Replace this with a call to your own simulator."""


def simulate(x):
    """The sag, in mm, at the tip of a loaded cantilever. `x` maps each input to its value."""
    second_moment = x["width"] * x["height"] ** 3 / 12
    return {"sag": x["load"] * x["length"] ** 3 / (3 * x["modulus"] * second_moment)}
