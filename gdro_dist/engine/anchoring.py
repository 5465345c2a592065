"""A radius rule's anchors: quantiles of the training contexts' risk scores, which tasks compute and shards keep."""

from dataclasses import replace

import numpy as np

from gdro_dist.core.datasets import fingerprint
from gdro_dist.engine.driver import Driver
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.runs.passes import Pass
from gdro_dist.runs.store import Store


def anchor(driver: Driver, experiment: Experiment, store: Store, calibrating: bool = False) -> None:
    """Fit the experiment's risk score, and set its open anchors. The cells of a sweep share the work."""
    experiment.fit_score(calibrating)
    if not experiment.job.lacks_anchors():
        return
    identity = experiment.identity()
    scoring = experiment.with_methods({"nominal": {"samples": experiment.config.risk.samples}})
    settings = {key: identity["config"][key] for key in ("seed", "data", "generator", "problem", "risk", "ray")}
    store = driver.status.store if driver.status else store
    folder = store.child(f"anchors/{fingerprint([settings, identity['inputs'], identity.get('code')])[:16]}")
    job = replace(scoring.job, scores_risk=True, decisions_only=True)
    work = Pass(job, experiment.model, experiment.anchor_split(), folder)
    driver.complete([work], "Risk anchors", is_quiet=True)
    if (error := work.error()) is not None:
        raise error
    low, high = np.quantile(work.read(["risk"])["risk"], experiment.config.risk.quantiles)
    experiment.job = replace(experiment.job, anchors=(float(low), float(high)))
