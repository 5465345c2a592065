"""A policy loses no outcome, and what it has learnt depends on the facts alone."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import gdro_dist as gd
from gdro_dist.calibration import learning
from gdro_dist.calibration.policy_file import PolicyState

SHOP, RANDOM = gd.Newsvendor(9, 1), np.random.default_rng(0)
HEAT = RANDOM.uniform(0, 3, (200, 1))
SOLD = HEAT + RANDOM.normal([34, 45], 2, (200, 2))


def model(context, n, bias=0.0):
    return np.array([30.0 + bias, 45.0]) + context[0] + 2 * np.random.standard_normal((n, 2))


def retrained(context, n):
    return model(context, n, bias=4.0)


def fresh(track=True, **settings):
    return gd.Policy(SHOP, model, gd.Nominal(samples=16), track=track, **{"level": 0.6} | settings)


def observe(policy, days, sold=SOLD):
    days = list(days)
    return policy.observe(HEAT[days], sold[days], keys=days)


def tomorrow(policy):
    today = policy.decide(HEAT[-1:], keys=["tomorrow"])
    return [*today.decision[0].tolist(), float(today.ceiling)]


class TwoWriters(RuleBasedStateMachine):
    """The facts are kept beside the policies, in plain dicts. The last value that is saved for a cell holds."""

    writers, days = st.sampled_from([0, 1]), st.integers(0, 11)
    track = False

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "policy")
        fresh(self.track, delay=1).save(self.path)
        self.policies = [gd.Policy.load(self.path, SHOP, model) for _ in range(2)]
        self.saved, self.known, self.unsaved = {}, [{}, {}], [{}, {}]

    @rule(writer=writers, days=st.lists(days, min_size=1, max_size=5, unique=True))
    def decide(self, writer, days):
        self.policies[writer].decide(HEAT[days], keys=days)

    @rule(writer=writers, days=st.sets(days, min_size=1), parts=st.sets(writers), typo=st.sampled_from([1, 1, 10]))
    def observe(self, writer, days, parts, typo):
        sold, known = np.where(np.isin([0, 1], list(parts)), typo * SOLD, np.nan), self.known[writer]
        cells = {(day, part): sold[day, part] for day in days for part in parts}
        corrected = {day for (day, part), value in cells.items() if known.get((day, part), value) != value}
        new = {day for day, part in cells if (day, part) not in known} - corrected
        counts = len(new), (len(days) if parts else 0) - len(new | corrected), len(corrected)
        assert observe(self.policies[writer], days, sold) == counts
        self.unsaved[writer] |= {cell: value for cell, value in cells.items() if known.get(cell) != value}
        known |= cells

    @rule(writer=writers)
    def save(self, writer):
        self.policies[writer].save(self.path)
        self.saved |= self.unsaved[writer]
        self.known[writer], self.unsaved[writer] = dict(self.saved), {}

    @rule(writer=writers)
    def save_and_load(self, writer):
        self.save(writer)
        self.policies[writer] = gd.Policy.load(self.path, SHOP, model)

    @rule(writer=writers)
    def fail_to_write(self, writer):
        before = self.path.read_bytes()
        with mock.patch.object(os, "fsync", side_effect=OSError(28, "No space")), pytest.raises(gd.InputError):
            self.policies[writer].save(self.path)
        assert self.path.read_bytes() == before
        self.known[writer] = self.saved | self.unsaved[writer]

    def teardown(self):
        for writer in (0, 1):
            self.save(writer)
        messy, clean, sold = gd.Policy.load(self.path, SHOP, model), fresh(self.track, delay=1), SOLD * np.nan
        for cell, value in self.saved.items():
            sold[cell] = value
        for key in messy._kept.ledger.keys:
            observe(clean, [int(key[1:])], sold)
        assert [day for day in range(12) if messy.has_observed(day)] == np.flatnonzero(sold.sum(1) > 0).tolist()
        # Tracking changes past decisions, and so their costs. Those are facts, which the two do not share.
        compared = slice(2 if self.track else 3)
        assert tomorrow(messy)[compared] == tomorrow(clean)[compared]
        names = ["outcomes", "drift", "alarm"] + ([] if self.track else ["cost", "nominal_cost"])
        np.testing.assert_equal(*([getattr(policy.health(), name) for name in names] for policy in (messy, clean)))
        self.folder.cleanup()


class TwoWritersWhoTrack(TwoWriters):
    track = True


@pytest.mark.parametrize("machine", [TwoWriters, TwoWritersWhoTrack])
def test_any_history_ends_as_one_clean_pass_over_its_facts(machine, monkeypatch):
    monkeypatch.setattr(learning, "_BEHIND", 2)  # so that a dozen days get past the checkpoint
    machine.TestCase.settings = settings(max_examples=12, stateful_step_count=12, deadline=None, derandomize=True)
    machine.TestCase().runTest()


@pytest.mark.parametrize("day", [3, 58])
def test_a_correction_leaves_no_trace_of_the_typo(day):
    wrong, right, mistyped = fresh(), fresh(), SOLD.copy()
    mistyped[day] *= 100
    assert observe(wrong, range(60), mistyped) == observe(right, range(60)) == (60, 0, 0)
    assert tomorrow(wrong) != tomorrow(right)
    assert observe(wrong, range(60)) == (0, 59, 1)
    assert tomorrow(wrong) == tomorrow(right) and wrong.health() == right.health()


def test_a_label_with_another_context_is_refused_unless_its_decision_is_revised():
    policy = fresh()
    policy.decide([[1.0]], keys=["north"])
    for call in (policy.decide, lambda contexts, keys: policy.observe(contexts, SOLD[:1], keys=keys)):
        with pytest.raises(gd.InputError, match="'north' was used before.*keys="):
            call([[2.0]], keys=["north"])
    order = policy.decide([[20.0]], keys=["north"], revise=True).decision
    policy.observe([[20.0]], [[0.0, 0.0]], keys=["north"])
    assert policy.health().cost == pytest.approx(float(order.sum()))
    with pytest.raises(gd.InputError, match="used before"):
        policy.decide([[1.0]], keys=["north"], revise=True)


def test_a_key_does_not_depend_on_its_neighbours():
    policy = fresh()
    policy.observe(HEAT[:1], SOLD[:1], keys=["01/02/2026"])
    assert policy.observe(HEAT[:2], SOLD[:2], keys=["01/02/2026", "13/02/2026"]) == (1, 1, 0)
    assert policy.observe(HEAT[1:3], SOLD[1:3], keys=[pd.Timestamp("2026-02-13"), 7]) == (1, 1, 0)
    assert policy.observe(HEAT[3:5], SOLD[3:5], keys=["13/02/2026 10:00", "13/02/2026 11:00"]) == (2, 0, 0)


def test_equal_contexts_without_labels_each_keep_their_outcome():
    policy = fresh()
    assert policy.observe(np.ones((5, 1)), SOLD[:5]) == (5, 0, 0)
    assert policy.observe(np.ones((3, 1)), SOLD[3:6]) == (1, 2, 0) and policy.health().outcomes == 6


@pytest.mark.parametrize("way", ["loaded", "calibrated"])
def test_a_retrained_model_replays_the_ledger_without_the_old_bias(way, tmp_path):
    observe(old := fresh(), range(100, 160))
    old.save(path := tmp_path / "policy")
    if way == "loaded":
        with pytest.warns(gd.Notice, match="another model"):
            new = gd.Policy.load(path, SHOP, retrained, strict=False)
    else:
        chosen = gd.calibrate(SHOP, retrained, HEAT[:30], SOLD[:30], method=gd.KL(samples=16), track=True)
        new = chosen.policy(0.6)
    new.save(path)
    new = gd.Policy.load(path, SHOP, retrained)
    assert new.has_observed(100) and new.health().cost == old.health().cost
    assert abs(new.health().drift) < 0.3 < 0.8 < old.health().drift
    *order, ceiling = tomorrow(new)
    assert order[0] == pytest.approx(34 + HEAT[-1, 0] + 2.6, abs=2) and 3 < ceiling < 16

    observe(old, [160])
    with pytest.raises(gd.InputError, match="another calibration's"):
        old.save(path)


def test_days_that_a_new_calibration_has_seen_are_not_learnt_twice(tmp_path):
    observe(old := fresh(), range(20, 40))
    old.save(path := tmp_path / "policy")
    chosen = gd.calibrate(SHOP, model, HEAT[:40], SOLD[:40], method=gd.KL(samples=16), track=True)
    (new := chosen.policy()).save(path)
    assert new.has_observed(39) and tomorrow(new) == tomorrow(chosen.policy())


def test_the_file_counts_its_revisions_and_notices_a_changed_bit(tmp_path):
    policy, path = fresh(), tmp_path / "policy"
    for day in range(3):
        observe(policy, [day])
        policy.save(path)
    content = bytearray(path.read_bytes())
    assert PolicyState.from_bytes(bytes(content), "").revision == 3
    content[-40] ^= 1
    path.write_bytes(content)
    for call in (lambda: gd.Policy.load(path, SHOP, model), lambda: policy.save(path)):
        with pytest.raises(gd.InputError, match="checksum"):
            call()


def test_an_alarm_names_its_product_though_another_is_never_recorded():
    def named(context, n):
        return pd.DataFrame(model(context, n, 4.0), columns=["tea", "jam"])

    table = pd.DataFrame(SOLD, columns=["tea", "jam"])
    policy = gd.calibrate(SHOP, named, HEAT[:60], table[:60], method=gd.W2(samples=32)).policy()
    observe(policy, range(60, 90), SOLD + [np.nan, 0])
    assert policy.health().outcomes == 30 and not policy.health().alarm
    observe(policy, range(90, 100), SOLD + [np.nan, -30])
    assert policy.health().coordinate == "jam" and "below the model's forecasts, most of all in jam" in repr(
        policy.health()
    )


def test_a_context_far_outside_the_calibration_gets_an_alarm_and_no_ceiling():
    def by_name(context, n):
        return model([context["heat"]], n)

    days = pd.DataFrame({"wind": HEAT[::-1, 0], "heat": HEAT[:, 0]})
    policy = gd.calibrate(SHOP, by_name, days[:40], SOLD[:40], method=gd.W2(samples=32)).policy()
    today = policy.decide(pd.DataFrame({"wind": [1.0, 1.0], "heat": [4.0, 30.0]}), keys=["warm", "mistyped"])
    assert today.ceiling.isinf().tolist() == [False, True]
    assert (policy.health().alarm, policy.health().coordinate) == (True, "heat")
    policy.decide(days[50:51])
    assert not policy.health().alarm


@pytest.mark.parametrize("level", [0.8, 0.9, 0.99])
def test_a_ceiling_keeps_its_level_at_every_age(level):
    from benchmarks.levels import AGES, coverage

    held = coverage(level, worlds=150, days=260)
    assert all(level - 0.003 <= held[age] for age in AGES) and held["later"] < level + 0.4 * (1 - level)


def test_a_ceiling_is_infinite_just_until_it_has_enough_outcomes():
    past = gd.backtest(SHOP, model, HEAT[:12], SOLD[:12], method=gd.Nominal(samples=16), ceiling=0.9)
    assert torch.equal(past.ceiling.isinf(), torch.arange(12) < 9)
