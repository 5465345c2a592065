"""A finished run directory, from Python."""

import functools
import os
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.torch
import torch

from gdro_dist.api.request import checked
from gdro_dist.calibration.keys import label_keys
from gdro_dist.calibration.policy import Policy
from gdro_dist.config.loading import load_text
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Dataset
from gdro_dist.core.errors import InputError, prefixed, suggestion
from gdro_dist.experiments.deployment import Outline
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.metrics import Design, paired_difference
from gdro_dist.runs import checkpoints
from gdro_dist.runs.store import Store
from gdro_dist.runs.trust import is_own, refusal
from gdro_dist.solver.solution import Solution, joined, with_parameters
from gdro_dist.tables.labels import Labels

POLICY, OUTLINE = "policy.safetensors", "outline.json"
RETUNED = "retuned.json"  # there while the policy is still that of an earlier calibration
OPEN_CONTEXTS = "open_contexts.safetensors"  # where format 4 kept the contexts that waited for their outcomes
_CLOUDS = ("scenarios", "nominal_scenarios")


def fill_in_open_contexts(policy: Policy, store: Store) -> None:
    """Move them into the ledger."""
    for label, context in safetensors.torch.load(store.read(OPEN_CONTEXTS) or safetensors.torch.save({})).items():
        request = checked(policy.problem, *policy._inputs(context[None], None), policy.method, policy.seed, 1, None)
        policy._fill_in(request, label_keys([label]))


class Run:
    """The directory that `gdro run` or `gdro tune` wrote, as a path or a URI.

    Opening it and reading its results import nothing. `model` and `policy` call the factories that its config names.
    trust: allow that for a run that another user made, or that you made on another machine.
    location: the path or the URI.

    >>> gd.Run("no-such-run")
    Traceback (most recent call last):
    gdro_dist.core.errors.InputError: ...no-such-run is not a run directory...
    """

    def __init__(self, location: str | os.PathLike, trust: bool = False) -> None:
        self._store, self._is_trusted = Store.of_run(str(location)), trust

    @functools.cached_property
    def _configs(self) -> dict[str, Config]:
        """The stored configs by name, if the code that they name may be called."""
        configs, foreign = {}, []
        for name in ("config.yaml", "calibrated.yaml", "recommended.yaml"):
            if (content := self._store.read(name)) is not None:
                with prefixed(f"{self._store.location}/{name}"):
                    configs[name] = load_text(content.decode(errors="replace"))
                if not (self._is_trusted or is_own(content)):
                    foreign += configs[name].import_paths()
        if foreign:
            remedy = "Read that code and its options. If you trust them, pass --trust, or trust=True to gd.Run."
            raise refusal(self._store, foreign, remedy)
        if "config.yaml" not in configs:
            raise InputError(f"{self._store.location} has lost its config.yaml. Run its command again.")
        return configs

    def _loaded(self, config: Config, dataset: Dataset | None) -> Experiment:
        experiment = Experiment.load(config, dataset=dataset)
        if experiment.recipe is not None:
            experiment.model = experiment.recipe.restore(self._store.read(checkpoints.NAME) or b"", checkpoints.NAME)
        return experiment

    @functools.cached_property
    def _experiment(self) -> Experiment:
        return self._loaded(self._configs.get("calibrated.yaml") or self._configs["config.yaml"], None)

    @functools.cached_property
    def _outline(self) -> Outline:
        """A directory of format 4 has none, and needs its data once more."""
        saved = self._store.read_json(OUTLINE)
        return Outline.parse(saved) if saved else Outline.of(self._experiment.dataset)

    @property
    def model(self) -> Any:
        """The frozen generator."""
        return self._experiment.model

    def policy(self) -> Policy:
        """The policy that `gdro tune` recommended, with all that `gdro decide` has taught it since."""
        content, where = self._store.read(POLICY), self._store.location
        if content is None or "recommended.yaml" not in self._configs:
            raise InputError(f"{where} holds no policy. Run `gdro tune` on it, with tune.recommend on.")
        if self._store.read(RETUNED) is not None:
            raise InputError(f"{where} is being tuned again. Run that `gdro tune` command to its end.")
        config = self._configs["recommended.yaml"]
        label, entry = next(iter(config.methods.items()))
        reads_training_pairs = entry.build(label).reads_training_pairs
        experiment = self._loaded(config, None if reads_training_pairs else self._outline.blank_data())
        job, method = experiment.job, experiment.job.methods[label][0]
        parts = {"method": method, "family": getattr(method, "family", None), "risk": job.score}
        parts["rule"] = getattr(config.radius_of(label), "function", None)
        policy = Policy._restored(content, f"{where}/{POLICY}", job.problem, experiment.model_of(label), True, parts)
        fill_in_open_contexts(policy, self._store)
        return policy

    def compare(self, method: str, other: str, column: str = "cost", slice: str = "all") -> tuple[float, float, float]:
        """The mean of `method`'s column less `other`'s on the test contexts, and the ends of its 95% interval.

        slice: the name of some of the contexts, such as "rare".

        In a sweep it is over all the cells, so those should differ in their seed alone.
        """
        columns = ["seed", "context_id", "block", "slice", "method", column]
        results = self._store.read_table("results.parquet", columns).to_pandas()
        for name, known in ((method, set(results["method"])), (other, set(results["method"])), (column, set(results))):
            if name not in known:
                raise InputError(f"The run's results have no '{name}'. {suggestion(name, known)}")
        if slice not in (slices := {"all", *results["slice"]}):
            raise InputError(f"The run has no slice '{slice}'. {suggestion(slice, slices)}")
        results = results if slice == "all" else results[results["slice"] == slice]
        if results.duplicated([key for key in ("seed", "context_id", "method") if key in results]).any():
            raise InputError("This sweep's cells differ in more than their seed. Open one cell's folder.")
        return paired_difference(results, method, other, column, Design.of(self._store.manifest() or {}))

    def solution(self, method: str) -> Solution:
        """A method's solution for the contexts whose scenarios were kept: a few, or all with `save_scenarios`."""
        content = self._store.read("scenarios.parquet")
        rows = pq.read_table(pa.BufferReader(content)).to_pylist() if content else []
        if not (rows := [row for row in rows if row.get("solution")]):
            raise InputError(f"{self._store.location} holds no solutions. Run it with this release, in a new --out.")
        if method not in (methods := {row["method"] for row in rows}):
            raise InputError(f"The run kept no solutions of '{method}'. {suggestion(method, methods)}")
        parts, rows = [], [row for row in rows if row["method"] == method]
        for row in rows:
            clouds: Any = {name: torch.tensor(row[name]).view(1, row["samples"], -1) for name in _CLOUDS}
            parts.append(replace(Solution.from_bytes(row["solution"], self._store.location), **clouds))
        fields = (self._store.manifest() or {}).get("notes", {}).get("context_columns")
        labels = Labels([row["context_id"] for row in rows], fields=fields)
        return replace(with_parameters(joined(parts)), labels=labels)
