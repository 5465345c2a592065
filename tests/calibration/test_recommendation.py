"""The choice among calibrated methods, on costs whose order is known."""

import numpy as np
import pandas as pd
import pytest

from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.recommendation import Contender, recommend


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize(
    ("change", "label", "advises"), [(0, "frozen", True), (-20, "tracked", False), (20, "frozen", False)]
)
def test_tracking_is_recommended_when_it_wins_and_mentioned_when_it_ties(unit, change, label, advises):
    random = np.random.default_rng(0)
    frozen, noise = pd.Series(random.gamma(10, 10, 200)), random.normal(size=200)
    tracked = frozen + change + noise - noise.mean()
    contenders = [Contender("tracked", (1,), unit * tracked, tracks=True), Contender("frozen", (0,), unit * frozen)]
    choice = recommend(contenders, Criterion())
    assert choice.label == label
    assert ("take tracked" in choice.why) == advises
