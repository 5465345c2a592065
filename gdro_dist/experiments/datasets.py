"""The data section of a config, loaded."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gdro_dist.data import eth_ucy
from gdro_dist.data.robot_tasks import make_tasks
from gdro_dist.data.sales import read_sales
from gdro_dist.data.scenarios import read_scenarios
from gdro_dist.data.synthetic import CONTEXT_SIZE, Simulator
from gdro_dist.errors import InputError
from gdro_dist.experiments import config as schema
from gdro_dist.experiments import imports
from gdro_dist.experiments.models import fixed_model
from gdro_dist.experiments.splits import EMPTY, Dataset, Split, digest, file_digest
from gdro_dist.experiments.windows import fitted_sizes, largest_series, time_splits
from gdro_dist.tensors import as_floats

_ID_STRIDE = 1_000_000_000  # keeps the ids, and so the random draws, of the three splits apart


def load_dataset(config: schema.Config, with_validation: bool) -> Dataset:
    data = config.data
    if isinstance(data, schema.SyntheticData):
        return _synthetic(data, config.seed)
    if isinstance(data, schema.CustomData):
        return _custom(data)
    if data.path is None:
        advice = {
            "m5": "Download sales_train_evaluation.csv from Kaggle's M5 competition and pass data.path=FILE.",
            "navigation": eth_ucy.WHERE_TO_GET,
        }
        raise InputError(f"data.path is not set. {advice.get(data.kind, 'Pass data.path=FILE.')}")
    path = Path(data.path).expanduser()
    if isinstance(data, schema.NavigationData):
        return _navigation(data, path, config, with_validation)
    return _scenarios(data, path) if isinstance(data, schema.ScenarioData) else _sales(data, path)


def _synthetic(data: schema.SyntheticData, seed: int) -> Dataset:
    simulator, splits = Simulator(), []
    for part, count in enumerate((data.train_contexts, data.validation_contexts, data.test_contexts)):
        contexts = np.random.default_rng([seed, part, 101]).normal(size=(count, CONTEXT_SIZE)).astype(np.float32)
        if part == 0:
            simulator.set_threshold(contexts)
        ids = range((2 - part) * _ID_STRIDE, (2 - part) * _ID_STRIDE + count)
        if part == 2:  # test contexts are scored against the true law, and only they carry the rare flag
            slices = ["rare" if rare else "frequent" for rare in simulator.is_rare(contexts)]
            splits.append(Split(ids, torch.from_numpy(contexts), None, slices))
        else:
            outcomes = simulator.sample(contexts, 1, np.random.default_rng([seed, part, 102]))[:, 0]
            splits.append(Split(ids, torch.from_numpy(contexts), torch.from_numpy(outcomes)))
    return Dataset(splits[0], splits[1], splits[2], simulator=simulator)


def _sales(data: schema.M5Data | schema.DemandData, path: Path) -> Dataset:
    sales = read_sales(path, data.read)
    periods = len(sales.values)
    if isinstance(data, schema.DemandData):
        window, train, validation, test = fitted_sizes(
            periods, data.window, data.validation_contexts, data.test_contexts
        )
    else:
        window, train, validation, test = (
            data.window,
            data.train_contexts,
            data.validation_contexts,
            data.test_contexts,
        )
        if periods < window + train + validation + test:
            raise InputError(
                f"{path.name} has {periods} days, too few for a window of {window} with {train} training, "
                f"{validation} validation and {test} test days. Lower data.train_contexts or data.test_contexts."
            )
    training = slice(periods - validation - test - train, periods - validation - test)
    sales = largest_series(sales, training, data.products, data.skip_products, data.min_nonzero)
    splits = time_splits(sales, window, (train, validation, test), calendar=data.kind == "demand")
    return Dataset(splits[0], splits[1], splits[2], {"data": file_digest(path)}, sales.products)


def _navigation(data: schema.NavigationData, root: Path, config: schema.Config, with_validation: bool) -> Dataset:
    inputs: dict[str, str] = {}
    splits = {"val": EMPTY}
    eth_ucy.split_files(root, data.split, "test")
    generator = fixed_model(config)
    for index, (part, count) in enumerate(
        [("test", data.test_contexts), ("val", data.validation_contexts)][: 1 + with_validation]
    ):
        files = eth_ucy.split_files(root, data.split, part)
        inputs |= {f"{part}/{file.name}": file_digest(file) for file in files}
        scenes = [window for file in files for window in eth_ucy.read_windows(file)]
        tasks = make_tasks(scenes, generator, count, data.queries, config.seed, index)
        ids = range(index * _ID_STRIDE, index * _ID_STRIDE + count)
        contexts, futures = [task.context for task in tasks], [task.future for task in tasks]
        splits[part] = Split(ids, contexts, futures, blocks=[task.scene for task in tasks])
    return Dataset(EMPTY, splits["val"], splits["test"], inputs)


def _scenarios(data: schema.ScenarioData, path: Path) -> Dataset:
    table, inputs = read_scenarios(path), {"data": file_digest(path)}
    clouds, outcomes, count = torch.from_numpy(table.values), None, len(table.contexts)
    if data.outcomes is not None:
        realized = read_scenarios(data.outcomes)
        if (realized.contexts, realized.columns, realized.values.shape[1]) != (table.contexts, table.columns, 1):
            raise InputError("data.outcomes must have one row for each context of data.path, with the same columns.")
        outcomes, inputs["outcomes"] = (
            torch.from_numpy(realized.values[:, 0]),
            file_digest(Path(data.outcomes).expanduser()),
        )
    if data.validation_contexts >= count:
        raise InputError(f"{path.name} has {count} contexts, so data.validation_contexts must be less than that.")
    parts = range(data.validation_contexts), range(data.validation_contexts, count)[: data.test_contexts]
    validation, test = (
        Split(ids, clouds[list(ids)], None if outcomes is None else outcomes[list(ids)]) for ids in parts
    )
    return Dataset(EMPTY, validation, test, inputs, table.columns)


def _custom(data: schema.CustomData) -> Dataset:
    loaded: Any = imports.call(data.factory, data.options | ({} if data.path is None else {"path": data.path}))
    names = ("test", "validation", "train")
    if not isinstance(loaded, Mapping) or "test" not in loaded or not set(loaded) <= set(names):
        raise InputError(
            f"{data.factory} must return a dict of (contexts, outcomes) under 'test', and optionally under "
            "'validation' and 'train'."
        )
    splits, inputs = dict.fromkeys(names, EMPTY), {}
    for index, name in enumerate(names):
        if name not in loaded:
            continue
        if not isinstance(loaded[name], tuple | list) or len(loaded[name]) != 2:
            raise InputError(f"{data.factory} must give '{name}' as a pair (contexts, outcomes).")
        limit = data.test_contexts if name == "test" else None
        contexts, outcomes = (as_floats(part, f"The {name} data").detach()[:limit] for part in loaded[name])
        if outcomes.ndim != 2 or len(contexts) != len(outcomes) or not len(outcomes) or not outcomes.isfinite().all():
            raise InputError(
                f"The {name} data must be contexts [N, ...] and finite outcomes [N, D], got "
                f"{list(contexts.shape)} and {list(outcomes.shape)}."
            )
        splits[name] = Split(range(index * _ID_STRIDE, index * _ID_STRIDE + len(contexts)), contexts, outcomes)
        inputs[name] = digest(contexts, outcomes)
    return Dataset(splits["train"], splits["validation"], splits["test"], inputs)
