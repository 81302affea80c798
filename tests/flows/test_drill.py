from benchmarks.drill import FAULTS, drill


def test_one_fault_of_each_kind_changes_nothing(tmp_path):
    figures = drill(tmp_path, faults=len(FAULTS), seed=0)
    assert [figures[f"faults: {fault}"] for fault in FAULTS] == [1] * len(FAULTS)
    assert figures["runs that hung or crashed"] > 0
    harms = ("stored runs lost", "stored runs repeated", "results that differ", "processes left")
    assert {harm: figures[harm] for harm in harms} == dict.fromkeys(harms, 0)
