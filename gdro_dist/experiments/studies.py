"""What a Tune trial does with its settings: the config that they make, the contexts that it meets, and its metrics."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.calibration.criterion import Criterion
from gdro_dist.config.loading import changed, to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Split, fingerprint
from gdro_dist.core.estimates import cvar
from gdro_dist.core.masking import REFERENCE
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.objectives import judged_rows, objective_names, objective_of
from gdro_dist.experiments.rows import BOOKKEEPING

Changes = dict[str, Any]  # values of a config by their dotted keys
SHARED = ("data", "generator", "problem")  # the sections that all methods depend on
EIGHTHS = (1, 2, 4, 8)  # of the validation blocks, after which a trial reports


def flattened(settings: dict[str, Any], prefix: str = "") -> Changes:
    """Under dotted keys. A group whose name is no part of a config, as in a conditional space, is opened."""
    changes: Changes = {}
    for key, value in settings.items():
        if not isinstance(value, dict) or not value:
            changes[prefix + key] = value
        elif prefix or key.partition(".")[0] in Config.model_fields:
            changes |= flattened(value, f"{prefix}{key}.")
        else:
            changes |= flattened(value)
    return changes


def configured(config: Config, changes: Changes) -> Config:
    """A label whose `method` is changed keeps only the settings that the new one takes."""
    result = changed(config, changes)
    for label in [label for label in result.methods if f"methods.{label}.method" in changes]:
        entry = result.methods[label]
        result = changed(result, {f"methods.{label}.{key}": None for key in entry.unused_keys(label)})
    return result


def labels_of(config: Config, changes: Changes) -> list[str]:
    """The methods that a trial solves: those that its settings name, or else the first that has a radius."""
    named = [*changes.get("methods", ()), *(key.split(".")[1] for key in changes if key.startswith("methods."))]
    tuned = [label for label, entry in config.methods.items() if entry.radius is not None]
    return list(dict.fromkeys(named)) or [*tuned, *config.methods][:1]


def folder_of(changes: Changes, config: Config, stages: int) -> str:
    """For a trial's shards. Equal work gets the same folder, so a search that was killed replays it for nothing."""
    entries = config.plain()["methods"]
    solved = [(label, entries.get(label)) for label in labels_of(config, changes)]
    return f"validation/search/{fingerprint([changes, solved, stages])[:16]}"


def validation_split(experiment: Experiment) -> Split:
    """Without the last contexts, if their outcomes are not yet known when the test contexts begin."""
    split, delay = experiment.tracked_split("validation"), experiment.job.problem.delay
    waits = delay and experiment.dataset.in_time_order
    return split.part(slice(max(len(split) - delay, 2))) if waits else split


def stages_of(split: Split, seed: int) -> dict[int, Split]:
    """By the eighths that are done after each. Whole blocks come in a seeded order, the same for every trial."""
    blocks = np.arange(len(split)) // split.run_length if split.run_length else split.blocks
    index = np.unique(np.arange(len(split)) if blocks is None else blocks, return_inverse=True)[1]
    places = (np.random.default_rng(seed).permutation(index.max() + 1)[index] + 1) / (index.max() + 1)
    stage = np.searchsorted(np.array(EIGHTHS) / 8, places)
    return {EIGHTHS[number]: split.part(np.flatnonzero(stage == number).tolist()) for number in np.unique(stage)}


def _metrics(rows: pd.DataFrame, criterion: Criterion) -> dict[str, float]:
    judged = judged_rows(rows, criterion)
    numbers = rows.select_dtypes("number")
    own = [name for name in numbers if name not in BOOKKEEPING or name in ("radius", "worst_case_loss", "nominal_loss")]
    metrics = {name: float(numbers[name].mean()) for name in own if name != "draw"}
    metrics |= {"mean_cost": metrics["cost"], "cvar": cvar(judged["cost"].to_numpy(), criterion.cvar_level)}
    metrics["converged"] = float((rows["status"] == "converged").mean())
    for number, name in enumerate(objective_names(criterion)):
        metrics[name] = objective_of(judged[f"judged_{number}"].to_numpy(float), criterion, number)
    return metrics | {"objective": metrics[objective_names(criterion)[0]]}


def metrics_of(rows: pd.DataFrame, labels: list[str], criterion: Criterion) -> dict[str, Any]:
    """Means over the rows so far, of the first method; and of each under its label, if there are several."""
    each = {label: _metrics(rows[rows["method"] == label], criterion) for label in labels}
    return each[labels[0]] | (each if len(labels) > 1 else {})  # type: ignore[operator]


@dataclass(frozen=True)
class Surroundings:
    """What a config's paths, imports and `${env:NAME}` meant in the process that read it."""

    directory: str
    path: list[str]
    variables: dict[str, str]

    @classmethod
    def of(cls, config: Config) -> "Surroundings":
        names = set(REFERENCE.findall(to_yaml(config).decode())) & os.environ.keys()
        return cls(os.getcwd(), list(sys.path), {name: os.environ[name] for name in names})

    def enter(self) -> None:
        if os.path.isdir(self.directory):
            os.chdir(self.directory)
        sys.path.extend(folder for folder in self.path if folder not in sys.path)
        os.environ.update(self.variables)


@dataclass
class Study:
    """All that a trial needs besides its settings.

    stages: the validation contexts, by the eighths that are done after each; by default, `stages_of` them all.
    folder: a run directory on the trial's own machine, for its shards. Without one, nothing is kept.
    interpret: turns Tune's parameters into changes of the config.
    """

    experiment: Experiment
    stages: dict[int, Split] | None = None
    folder: str | None = None
    interpret: Callable[[dict[str, Any]], Changes] = flattened
    surroundings: Surroundings = field(init=False)

    def __post_init__(self) -> None:
        self.surroundings = Surroundings.of(self.experiment.config)

    def changes_everything(self, changes: Changes) -> bool:
        return any(key.partition(".")[0] in (*SHARED, "seed") for key in changes)

    def experiment_for(self, changes: Changes) -> Experiment:
        """Where the generator's settings or its data change, its model has yet to be trained."""
        base, config = self.experiment, configured(self.experiment.config, changes)
        if not self.changes_everything(changes):
            return base.with_config(config)
        sections = {key.partition(".")[0] for key in changes}
        if base.recipe is not None and base.recipe.settings.checkpoint and sections != {"problem"}:
            key = "generator.of.checkpoint" if config.generator.parts()[1:] else "generator.checkpoint"
            config = changed(config, {key: None})  # that file is another model's
        has_same_data = not sections & {"data", "seed"}
        experiment = Experiment.load(config, True, base.dataset if has_same_data else None)
        if has_same_data and "generator" not in sections and base.model is not None:
            experiment.model = base.model
        return experiment

    def stages_for(self, experiment: Experiment, changes: Changes) -> dict[int, Split]:
        if self.stages is not None and not self.changes_everything(changes):
            is_tracked = next(iter(self.stages.values())).tracking is not None
            if is_tracked or not experiment.config.may_track:
                return self.stages
        return stages_of(validation_split(experiment), experiment.config.seed)
