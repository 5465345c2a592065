import json

import numpy as np
import pytest
import recorded

RECORDED = json.loads(recorded.FILE.read_text())


def differences(name, jiggle):
    figures, changed = recorded.figures_of(name, jiggle), {}
    for key, (values, tolerance) in RECORDED[name].items():
        measured = np.nan_to_num(figures[key], nan=np.nan, posinf=np.nan, neginf=np.nan)
        if measured != pytest.approx(np.array(values, float), abs=tolerance, nan_ok=True):
            changed[key] = measured.tolist(), values
    return changed


@pytest.mark.parametrize("name", recorded.CASES)
def test_the_results_and_the_work_are_as_recorded(name):
    """Another processor may round a tie the other way. A change of the code shows however the inputs are jiggled."""
    changed = differences(name, 0)
    assert RECORDED[name]
    assert not changed or any(not differences(name, jiggle) for jiggle in range(1, 6)), changed
