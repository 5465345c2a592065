"""`gdro tune`: calibrate each method on validation contexts, recommend one, and then score them once on test."""

import math
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gdro_dist.calibration.choice import Candidate
from gdro_dist.calibration.recommendation import recommend
from gdro_dist.calibration.rules import Budget
from gdro_dist.config.loading import load_text, to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError, RunError, notice
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.calibrating import Tuning, choose_rules
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.run import Finished, prepare_one, run_directory, score
from gdro_dist.experiments.deployment import policy_of
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.validation import as_tuned, with_radius
from gdro_dist.experiments.variants import contenders, variants
from gdro_dist.runs.ceilings import save_scores, saved_scores
from gdro_dist.runs.manifest import reserve, warn
from gdro_dist.runs.opening import POLICY
from gdro_dist.runs.store import Store


def _saved(store: Store, name: str) -> Config | None:
    content = store.read(name)
    try:
        return None if content is None else load_text(content.decode())
    except (InputError, UnicodeDecodeError):
        notice(f"{store.location}/{name} is damaged, so it is made again.")
        return None


def _resume(each: Tuning) -> None:
    """Take the saved config if it is for just these methods, and otherwise the choices that it has."""
    if (saved := _saved(each.store, "calibrated.yaml")) is None:
        return
    wanted = each.experiment.config
    if wanted.tune.space and (saved.tune.trials != wanted.tune.trials or list(saved.methods) != list(wanted.methods)):
        warn(each.store, "The search went on after the test contexts had been scored, so those were scored again.")
        each.store.delete_folders("shards", "recommended")
        return each.store.delete("calibrated.yaml")
    if list(saved.methods) == list(wanted.methods):
        each.config = wanted.model_copy(update={"methods": saved.methods, "risk": saved.risk})
    for label, own in saved.methods.items():
        if own.radius is not None:
            each.kept[label] = Candidate(own.radius, own.budget if isinstance(own.budget, Budget) else None)


def _variants_of(each: Tuning) -> Tuning | None:
    settings = each.experiment.config.tune
    wanted = {} if settings.recommend is False or settings.space else variants(each.experiment, each.realized)
    methods = {label: wanted[label] for label in reserve(each.store, wanted)}
    return Tuning(each.experiment.with_methods(methods), each.store) if methods else None


def _save(each: Tuning, more: Tuning | None) -> None:
    """calibrated.yaml comes last, since it marks the calibration as done."""
    assert each.config is not None
    each.store.write_table("curve.parquet", pa.Table.from_pylist(each.curve_rows))
    each.store.write_table("trials.parquet", pa.Table.from_pylist(each.trial_rows))
    save_scores(each.store, (more.scores if more else {}) | each.scores)
    if each.importance:
        each.store.write_json("importance.json", each.importance)
    if each.config.tune.recommend is not False:
        methods, realized, unmet = each.config.methods, each.realized, each.unmet
        if more is not None and more.config is not None:
            methods, realized, unmet = methods | more.config.methods, realized | more.realized, unmet | more.unmet
        elif more is not None:
            notice(f"The variants {', '.join(more.experiment.config.methods)} were left out: {more.error}")
        has_requirement = any(table.wants_smallest for table in each.costs.values())
        standing = contenders(each.config.model_copy(update={"methods": methods}), realized, has_requirement)
        choice = recommend(
            [own for own in standing if own.label not in unmet] or standing, each.config.tune, each.experiment.is_dated
        )
        if choice.label in unmet:
            choice = replace(
                choice,
                why="No method met the requirement on validation. Raise max_radius. "
                f"Until then, {choice.label} costs least.",
            )
        rows = [row for row in each.trial_rows + (more.trial_rows if more else []) if row["method"] == choice.label]
        for gain in [row["cross_validated_gain"] for row in rows if math.isfinite(row["cross_validated_gain"])]:
            change = f"{abs(gain):.3g} {'lower' if gain >= 0 else 'higher'}"
            choice = replace(choice, why=f"{choice.why} Cross-validated, its objective is {change} than at radius 0.")
        table = choice.table.to_dict("records")
        each.store.write_json("recommendation.json", {"label": choice.label, "why": choice.why, "validation": table})
        alone = each.config.model_copy(update={"methods": {choice.label: methods[choice.label]}})
        each.store.write("recommended.yaml", to_yaml(alone))
    each.store.delete(POLICY)
    each.store.write("calibrated.yaml", to_yaml(each.config))


def calibrate(driver: Driver, calibrations: list[Tuning]) -> None:
    """Give each its `config` or its `error`. Nothing here reads a test context."""
    for each in calibrations:
        _resume(each)
    running = [each for each in calibrations if each.config is None]
    choose_rules(driver, running)
    further = {each: _variants_of(each) for each in running if each.error is None}
    choose_rules(driver, list(filter(None, further.values())), "Variants of the best method")
    for each, more in further.items():
        _save(each, more)


def variant_pass(driver: Driver, experiment: Experiment, store: Store) -> Pass | None:
    """The test contexts under the recommended method, if that is a variant and so not among the config's own."""
    saved = _saved(store, "recommended.yaml")
    if saved is None or saved.methods.keys() <= experiment.config.methods.keys():
        return None
    variant = experiment.with_methods(saved.plain()["methods"])
    anchor(driver, variant, store)
    return Pass(variant.job, variant.model, variant.tracked_split("test"), store.child("recommended/shards"))


def _write_policy(driver: Driver, experiment: Experiment, store: Store) -> None:
    """One that has since learnt from new outcomes is kept."""
    saved = _saved(store, "recommended.yaml")
    if saved is None or store.open(POLICY) is not None:
        return
    recommended, label = experiment.with_methods(saved.plain()["methods"]), next(iter(saved.methods))
    anchor(driver, recommended, store)
    if (policy := policy_of(recommended, label, saved_scores(store).get(label))) is not None:
        store.write(POLICY, policy.to_bytes())


def load_for_tuning(config: Config, **shared: Any) -> Experiment:
    experiment = Experiment.load(as_tuned(config), calibrating=True, **shared)
    validation = experiment.dataset.validation
    if len(validation) < 2 or validation.outcomes is None:
        raise InputError("Tuning needs at least 2 validation contexts with their outcomes. Add them to the data.")
    if not with_radius(experiment):
        raise InputError("No method of this config has a radius to tune. Add one, such as methods.gdro.radius=1.")
    return experiment


def tune(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    experiment = load_for_tuning(config)
    directory = run_directory("tune", experiment.config, experiment.identity(), out, experiment.notes())
    with directory as store, Driver(config.ray, address, store) as driver:
        prepare_one(driver, experiment, store)
        calibration = Tuning(experiment, store)
        calibrate(driver, [calibration])
        if calibration.config is None:
            raise calibration.error or RunError("The calibration did not finish.")
        experiment = experiment.with_config(calibration.config)
        if variant := variant_pass(driver, experiment, store):
            driver.complete([variant], "Test contexts, for the recommended variant")
            variant.assemble(store.child("recommended"))
        finished = score(driver, experiment, store)
        _write_policy(driver, experiment, store)
        return finished
