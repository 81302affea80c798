import time


def simulate(x):
    time.sleep(0.03)
    if x["a"] < 0.1:
        return {"y": float("nan")}
    y = 2 * (x["a"] - 0.3) ** 2 + x["b"]
    return {"y": y, "curve": [x["a"], y]}
