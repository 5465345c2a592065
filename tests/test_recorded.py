import json

import numpy as np
import pytest
import recorded

RECORDED = json.loads(recorded.FILE.read_text())


@pytest.mark.parametrize("name", recorded.CASES)
def test_the_results_and_the_work_are_as_recorded(name):
    figures = recorded.figures_of(name)
    for key, (values, tolerance) in RECORDED[name].items():
        measured = np.nan_to_num(figures[key], nan=np.nan, posinf=np.nan, neginf=np.nan)
        assert measured == pytest.approx(np.array(values, float), abs=tolerance, nan_ok=True), key
