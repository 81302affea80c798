"""pyemu's side of `benchmarks.pest`, run by an interpreter that has pyemu. It prints JSON."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pyemu


def read():
    """What each instruction file in the folder reads, or None, and the seconds that all took."""
    began, values = time.perf_counter(), {}
    for path in Path().glob("*.ins"):
        file = pyemu.pst_utils.InstructionFile(str(path))
        try:
            values[path.stem] = file.read_output_file(f"{path.stem}.out")["obsval"].to_dict()
        except Exception:  # pyemu raises nothing narrower.
            values[path.stem] = None
    return {"values": values, "seconds": time.perf_counter() - began}


def objective(point, version):
    """Phi at the point. The case is also saved as `saved.pst`, in pyemu's own layout."""
    case = pyemu.Pst("case.pst")
    case.write("saved.pst", version=int(version))
    parameters = case.parameter_data
    initial = parameters["parval1"].copy()
    for name, value in json.loads(point).items():
        parameters.loc[name, "parval1"] = value
    # pyemu leaves it to PEST to move tied parameters.
    for name, parent in parameters.loc[parameters["partrans"] == "tied", "partied"].items():
        parameters.loc[name, "parval1"] *= parameters.loc[parent, "parval1"] / initial[parent]
    case.write_input_files()
    subprocess.run(case.model_command[0], shell=True, check=True)
    residuals = pyemu.pst_utils.res_from_obseravtion_data(case.observation_data)
    residuals["modelled"] = case.process_output_files()["obsval"]
    residuals["residual"] = residuals["measured"] - residuals["modelled"]
    case.set_res(residuals)
    return case.phi


if __name__ == "__main__":
    print(json.dumps({"read": read, "objective": objective}[sys.argv[1]](*sys.argv[2:])))
