"""`gdro reproduce`: a sweep over seeds for each of the paper's studies, and one report on them all."""

import os
from pathlib import Path

from gdro_dist.config.loading import load_config
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError, require_count, suggestion
from gdro_dist.core.files import check_outlasts_job
from gdro_dist.core.progress import say
from gdro_dist.engine.session import Session
from gdro_dist.engine.sweep import sweep
from gdro_dist.report.page import write_report
from gdro_dist.report.paper import write_reproduction
from gdro_dist.runs.store import Store, before_any_work

DATA_VARIABLE = "GDRO_DATA"
# For each study, the keys that name a file, and where that may lie in the data folder, best first.
_FILES = {
    "synthetic": {},
    "m5": {"data.path": ["sales_top100*.csv", "sales_train_evaluation.csv"]},
    "navigation": {"data.path": ["datasets"], "generator.checkpoint": ["sgan-models/zara1_12_model.pt"]},
}
_WHERE = (
    "m5 needs sales_train_evaluation.csv from Kaggle's M5 competition. navigation needs the folders `datasets` and "
    "`models` that the scripts of github.com/agrimgupta92/sgan download. Put them anywhere under one folder, and name "
    f"that with --data or {DATA_VARIABLE}."
)
_QUICK = {
    "synthetic": [
        "generator.epochs=40",
        "data.validation_contexts=48",
        "data.test_contexts=32",
        "data.truth_draws=256",
    ],
    "m5": ["generator.epochs=10", "data.validation_contexts=21", "data.test_contexts=28", "tune.solves=path"],
    "navigation": ["data.validation_contexts=4", "data.test_contexts=8", "problem.steps=60", "tune.path_points=2"]
    + ["methods.w2.schedule.outer_steps=4", "methods.w2_matched.schedule.outer_steps=4"],
}


def _config(study: str, data: str | None, seeds: int, is_quick: bool, overrides: list[str]) -> Config:
    changes = [f"sweep.grid.seed={list(range(seeds))}"]
    for key, patterns in _FILES[study].items():
        files = [path for pattern in patterns if data for path in sorted(Path(data).expanduser().rglob(pattern))]
        if not files:
            raise InputError(f"The {study} study's {patterns[-1]} is not under {data or 'a data folder'}. {_WHERE}")
        changes.append(f"{key}={files[0].resolve()}")
    if is_quick:
        changes += [*_QUICK[study], "methods.gdro.schedule.outer_steps=4", "methods.gdro.high_risk_schedule=null"]
    return load_config(f"paper/{study}", changes + overrides)


def _check_folder(store: Store) -> None:
    """It must be empty, or hold a study that an earlier call began. Its report would replace another's files."""
    with before_any_work():
        names = store.names()
        if names and not any(store.child(name).manifest() for name in names & _FILES.keys()):
            raise InputError(f"{store.location} holds other files, and no study of the paper. Choose a new --out.")


def reproduce(
    words: list[str], data: str | None, seeds: int, is_quick: bool, out: str | None, address: str | None
) -> str:
    """`words` are studies, and KEY=VALUE changes to each of their configs. Returns what to tell the user."""
    require_count("--seeds", seeds)
    studies, data = [word for word in words if "=" not in word], data or os.environ.get(DATA_VARIABLE)
    for study in set(studies) - set(_FILES):
        raise InputError(f"There is no study '{study}'. {suggestion(study, _FILES)}")
    if not (studies or data):
        say(f"Without --data, only the synthetic study runs. {_WHERE}")
    overrides = [word for word in words if "=" in word]
    names = studies or list(_FILES)[: None if data else 1]
    configs = {name: _config(name, data, seeds, is_quick, overrides) for name in names}
    check_outlasts_job(out)
    root, mark, options = (out or ("runs/paper-quick" if is_quick else "runs/paper")).partition("?")
    _check_folder(store := Store.at(root + mark + options))
    with Session(address, next(iter(configs.values())).ray.num_cpus) as session:
        session.connect()  # once for all the studies
        for name, config in configs.items():
            say(f"The {name} study.")
            finished = sweep(config, f"{root.rstrip('/')}/{name}{mark}{options}", address)
            if finished.error is not None:
                raise finished.error
            write_report(finished.store)
    answer = write_reproduction(store, [name for name in _FILES if store.open(f"{name}/results.parquet")], is_quick)
    return "\n".join([*answer, f"Report: {store.location}/report.html"])
