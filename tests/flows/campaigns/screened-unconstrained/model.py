def simulate(x):
    return {"y": x["a"] + 2 * x["b"] + 0.01*x["c"]}
