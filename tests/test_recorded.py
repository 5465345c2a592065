import json

import numpy as np
import pytest
import recorded

from gdro_dist.adversaries.atoms import Atoms

RECORDED = json.loads(recorded.FILE.read_text())
# The paper's algorithm has fixed step sizes, so the loss's unit is one of its settings.
OWN_LOSSES = [name for name, keys in RECORDED.items() if "calls" in keys and "paper" not in name]


def differences(name, jiggle, loss_unit=1.0):
    figures, changed = recorded.figures_of(name, jiggle, loss_unit), {}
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


@pytest.mark.parametrize("unit", [2.0**-40, pytest.param(2.0**40, marks=pytest.mark.ci)], ids=["tiny", "huge"])
@pytest.mark.parametrize("name", OWN_LOSSES)
def test_the_unit_of_the_loss_changes_no_step(name, unit, monkeypatch):
    """A power of two changes no rounding, except where `Atoms` takes the logarithm of its price."""
    priced, spend = [], Atoms._spend
    monkeypatch.setattr(Atoms, "_spend", lambda *arguments: priced.append(spend(*arguments)))
    changed = differences(name, 0, unit)
    if priced:
        assert "status" not in changed
        for key in changed.keys() & recorded.LOSSES:
            assert changed[key][0] == pytest.approx(changed[key][1], rel=1e-3)
    else:
        assert not changed or any(not differences(name, jiggle, unit) for jiggle in range(1, 6)), changed
