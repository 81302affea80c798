from benchmarks.drill import FAULTS, drill


def test_one_fault_of_each_kind_changes_nothing(tmp_path):
    figures = drill(tmp_path, faults=len(FAULTS), seed=0)
    assert figures["faults"] == dict.fromkeys(FAULTS, 1)
    assert figures["of which failed"] > 0
    assert (figures["stored runs lost"], figures["stored runs repeated"]) == (0, 0)
    assert figures["results equal"]
    assert figures["processes left"] == []
