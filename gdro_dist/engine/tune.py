"""`gdro tune`: calibrate each method on validation contexts, recommend one, and then score them once on test."""

import math
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gdro_dist.calibration.choice import Candidate
from gdro_dist.calibration.recommendation import recommend
from gdro_dist.calibration.rules import Budget
from gdro_dist.config.loading import changed, load_text
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError, notice
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.calibrating import check_winners, find_winners, search_shared_settings
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.run import Finished, run_directory, score
from gdro_dist.engine.verifying import verify
from gdro_dist.experiments.deployment import Outline, policy_of
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.studies import configured
from gdro_dist.experiments.validation import load_for_trials, with_radius
from gdro_dist.experiments.variants import contenders, variants
from gdro_dist.runs import trust
from gdro_dist.runs.ceilings import save_scores, saved_scores
from gdro_dist.runs.manifest import reserve, warn
from gdro_dist.runs.opening import OUTLINE, POLICY, RETUNED
from gdro_dist.runs.passes import Pass
from gdro_dist.runs.store import Store
from gdro_dist.runs.trial_files import keep_studies
from gdro_dist.runs.tunings import Tuning


def _saved(store: Store, name: str, wanted: Config) -> Config | None:
    """A config that an earlier driver stored. Unless that was this user's, it may name no code that `wanted` lacks."""
    content = store.read(name)
    if content is None:
        return None
    try:
        saved = load_text(content.decode(), wanted)
    except (InputError, UnicodeDecodeError):
        notice(f"{store.location}/{name} is damaged, so it is made again.")
        return None
    foreign = [path for path in saved.import_paths() if path not in wanted.import_paths()]
    if foreign and not trust.is_own(content):
        raise trust.refusal(store, foreign, "Your config names no such code. Choose a new --out.")
    return saved


def _resume(tuning: Tuning) -> None:
    """Take the saved config if it is for just these methods, and otherwise the choices that it has."""
    wanted = tuning.experiment.config
    if (saved := _saved(tuning.store, "calibrated.yaml", wanted)) is None:
        return
    if wanted.tune.space and (saved.tune.trials != wanted.tune.trials or list(saved.methods) != list(wanted.methods)):
        warn(tuning.store, "The search went on after the test contexts had been scored, so those were scored again.")
        tuning.store.empty_folder("shards")
        tuning.store.empty_folder("recommended")
        return tuning.store.delete("calibrated.yaml")
    if list(saved.methods) == list(wanted.methods):
        tuning.config = changed(wanted, {key: saved.plain()[key] for key in ("methods", "risk")})
    for label, entry in saved.methods.items():
        if entry.radius is not None:
            tuning.kept[label] = Candidate(entry.radius, entry.budget if isinstance(entry.budget, Budget) else None)


def _variants_of(tuning: Tuning) -> Tuning | None:
    settings = tuning.experiment.config.tune
    wanted = {} if settings.recommend is False or settings.space else variants(tuning.experiment, tuning.estimated())
    methods = {label: wanted[label] for label in reserve(tuning.store, wanted)}
    return Tuning(tuning.experiment.with_methods(methods), tuning.store) if methods else None


def _recommend(tuning: Tuning, config: Config, more: Tuning | None) -> None:
    methods, realized, unmet = config.plain()["methods"], tuning.realized, tuning.unmet
    if more is not None and more.config is not None:
        methods |= more.config.plain()["methods"]
        realized, unmet = realized | more.realized, unmet | more.unmet
    elif more is not None:
        notice(f"The variants {', '.join(more.experiment.config.methods)} were left out: {more.error}")
    has_requirement = any(calibrator.table.wants_smallest for calibrator in tuning.calibrators.values())
    standing = contenders(changed(config, {"methods": methods}), realized, has_requirement)
    eligible = [contender for contender in standing if contender.label not in unmet]
    choice = recommend(eligible or standing, config.tune, tuning.experiment.is_dated)
    label, why = choice.label, choice.why
    if label in unmet:
        why = f"No method met the requirement on validation. Raise max_radius. Until then, {label} costs least."
    for row in tuning.trial_rows + (more.trial_rows if more else []):
        if row["method"] == label and math.isfinite(gain := row["cross_validated_gain"]):
            change = f"{abs(gain):.3g} {'lower' if gain >= 0 else 'higher'}"
            why += f" Cross-validated, its objective is {change} than at radius 0."
    table = choice.table.to_dict("records")
    tuning.store.write_json("recommendation.json", {"label": label, "why": why, "validation": table})
    trust.write_config(tuning.store, "recommended.yaml", changed(config, {"methods": {label: methods[label]}}))


def _save(tuning: Tuning, more: Tuning | None) -> None:
    """calibrated.yaml comes last, since it marks the calibration as done."""
    assert tuning.config is not None
    tuning.store.write_table("curve.parquet", pa.Table.from_pylist(tuning.curve_rows))
    tuning.store.write_table("trials.parquet", pa.Table.from_pylist(tuning.trial_rows))
    save_scores(tuning.store, (more.scores if more else {}) | tuning.scores)
    keep_studies(tuning.store, tuning.studies | (more.studies if more else {}))
    if tuning.importance:
        tuning.store.write_json("importance.json", tuning.importance)
    if tuning.config.tune.recommend is not False:
        _recommend(tuning, tuning.config, more)
    if tuning.store.open(POLICY) is not None:
        tuning.store.write_json(RETUNED, {})
    trust.write_config(tuning.store, "calibrated.yaml", tuning.config)


def calibrate(driver: Driver, calibrations: list[Tuning], home: Store) -> None:
    """Give each its calibrated `config` and `experiment`, or its `error`. Nothing here reads a test context."""
    calibrations = [tuning for tuning in calibrations if tuning.error is None]
    for tuning in calibrations:
        _resume(tuning)
    running = [tuning for tuning in calibrations if tuning.config is None]
    find_winners(driver, running)
    further = {tuning: _variants_of(tuning) for tuning in running if tuning.error is None}
    more = list(filter(None, further.values()))
    find_winners(driver, more, "Variants")
    check_winners(driver, running + more, home)
    for tuning, own in further.items():
        if tuning.error is None:
            _save(tuning, own)
    for tuning in calibrations:
        tuning.experiment = tuning.experiment.with_config(tuning.config or tuning.experiment.config)


def variant_pass(driver: Driver, experiment: Experiment, store: Store) -> Pass | None:
    """The test contexts under the recommended method, if that is a variant and so not among the config's own."""
    saved = _saved(store, "recommended.yaml", experiment.config)
    if saved is None or saved.methods.keys() <= experiment.config.methods.keys():
        return None
    variant = experiment.with_methods(saved.plain()["methods"])
    anchor(driver, variant, store)
    return Pass(variant.job, variant.model, variant.tracked_split("test"), store.child("recommended/shards"))


def write_policy(driver: Driver, experiment: Experiment, store: Store) -> None:
    """An earlier calibration's policy hands its ledger on to this one's."""
    saved, earlier = _saved(store, "recommended.yaml", experiment.config), store.read(POLICY)
    if saved is None or (earlier is not None and store.read(RETUNED) is None):
        return
    recommended, label = experiment.with_methods(saved.plain()["methods"]), next(iter(saved.methods))
    anchor(driver, recommended, store)
    if (policy := policy_of(recommended, label, saved_scores(store).get(label))) is not None:
        policy._join(earlier, f"{store.location}/{POLICY}")
        outline = Outline.of(experiment.dataset)
        if outline.keys is None and (known := store.read_json(OUTLINE)):  # which the first day's file has fixed
            outline = Outline.parse(known)
        store.write_json(OUTLINE, outline.plain())
        store.write(POLICY, policy.to_bytes())
    store.delete(RETUNED)


def load_for_tuning(config: Config, **shared: Any) -> Experiment:
    experiment = load_for_trials(config, **shared)
    if not with_radius(experiment):
        raise InputError("No method of this config has a radius to tune. Add one, such as methods.gdro.radius=1.")
    return experiment


def with_shared_settings(driver: Driver, tuning: Tuning) -> None:
    """Where the generator, the data or the problem is searched, all else is calibrated for the best of those."""
    if changes := search_shared_settings(driver, tuning.experiment, tuning.store):
        tuning.experiment = Experiment.load(configured(tuning.experiment.config, changes), calibrating=True)


def tune(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    experiment = load_for_tuning(config)
    directory = run_directory("tune", experiment.config, experiment.identity(), out, experiment.notes())
    with directory as store, Driver(config.ray, address, store) as driver:
        driver.will_tune = True
        with_shared_settings(driver, calibration := Tuning(experiment, store))
        driver.prepare([calibration])
        verify(driver, [calibration])
        calibrate(driver, [calibration], store)
        calibration.raise_any_error()
        experiment = calibration.experiment
        if variant := variant_pass(driver, experiment, store):
            driver.complete([variant], "Test contexts, for the recommended variant")
            variant.assemble(store.child("recommended"))
        finished = score(driver, experiment, store)
        write_policy(driver, experiment, store)
        return replace(finished, error=finished.error or calibration.omission())
