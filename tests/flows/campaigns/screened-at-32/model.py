import math

def simulate(x):
    well = 3 * math.exp(-((x["c"] - 0.9) ** 2 + (x["d"] - 0.9) ** 2) / 0.0003)
    return {"y": 4 * (x["a"] - 0.3) ** 2 + x["b"] - well}
