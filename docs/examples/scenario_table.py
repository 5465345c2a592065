"""Another forecaster's samples as a table, and a stress test of the order that is placed today."""

import numpy as np
import pandas as pd

import gdro_dist as gd

rng = np.random.default_rng(0)
table = pd.DataFrame({"context": np.repeat(["north", "south"], 100), "sample": np.tile(np.arange(100), 2)}).assign(
    bread=rng.poisson(60, 200), milk=rng.poisson(25, 200)
)

scenarios = gd.read_scenarios(table)  # or the path of a CSV or Parquet file
problem = gd.Newsvendor(underage=[3.0, 2.0], overage=0.5, capacity=95)
robust = gd.solve(problem, scenarios.values, method=gd.GDRO(radius=2.0))
today = gd.stress_test(problem, scenarios.values, decision=[60.0, 25.0], method=gd.GDRO(radius=2.0))

print(pd.DataFrame(robust.decision, scenarios.contexts, scenarios.columns).round(1))
print("worst case today", today.worst_case_loss, "and when robust", robust.worst_case_loss)
assert (robust.worst_case_loss < today.worst_case_loss).all()
