def simulate(x):
    if x["a"] > 0.95:
        return {"y": float("nan")}
    y = x["gain"] * (x["a"] - 0.3) ** 2 + 0.1 * x["n"] + {"oak": 0, "ash": 0.5}[x["wood"]]
    return {"y": y, "curve": [x["a"], y]}
