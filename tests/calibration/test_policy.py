"""A policy's daily loop, its file, its clock and its alarm."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gdro_dist as gd
from gdro_dist.calibration.health import OUTCOMES_PER_FALSE_ALARM, DriftAlarm

SHOP, DAYS = gd.Newsvendor(9, 1), pd.date_range("2025-01-01", periods=120)
RANDOM = np.random.default_rng(0)
CONTEXTS = pd.DataFrame({"level": RANDOM.uniform(40, 60, 120)}, DAYS)
SALES = pd.DataFrame(CONTEXTS.to_numpy() + [4, 0] + 3 * RANDOM.normal(size=(120, 2)), DAYS, ["tea", "jam"])


def model(context, n):
    return pd.DataFrame(context["level"] + 2 * np.random.standard_normal((n, 2)), columns=["tea", "jam"])


@pytest.fixture(scope="module")
def chosen():
    return gd.calibrate(SHOP, model, CONTEXTS[:80], SALES[:80], method=gd.W2(samples=32), track=True)


def test_a_saved_daily_loop_is_the_backtest(chosen, tmp_path):
    policy, days = chosen.policy(), []
    past = gd.backtest(SHOP, model, CONTEXTS[80:], SALES[80:], policy=policy, delay=1)
    for day in range(80, 120):
        days.append(policy.decide(CONTEXTS[day : day + 1]))
        if day > 80:
            policy.observe(CONTEXTS[day - 1 : day], SALES[day - 1 : day])
        if day % 10 == 0:
            policy.save(tmp_path / "policy")
            policy = gd.Policy.load(tmp_path / "policy", SHOP, model)
    assert torch.equal(torch.cat([day.decision for day in days]), past.decision)
    torch.testing.assert_close(torch.cat([day.ceiling for day in days]), past.ceiling, rtol=1e-6, atol=0)
    health = policy.health()
    assert health.cost == pytest.approx(float(past.cost[:-1].mean())) and health.cost < 0.7 * health.nominal_cost
    assert not health.alarm and "with tracking" in repr(past) and "with tracking" in repr(chosen)
    assert all(len(each.plot().get_legend().texts) > 1 for each in (past, chosen, days[0]))


def test_draws_go_by_key_and_not_by_place(chosen):
    forwards, backwards = (chosen.policy().decide(frame) for frame in (CONTEXTS[80:86], CONTEXTS[82:90][::-1]))
    assert torch.equal(forwards.decision[2:], backwards.decision.flip(0)[:4])


def test_outcomes_count_once_however_they_come(chosen):
    plain, messy, days = chosen.policy(), chosen.policy(), CONTEXTS[80:86]
    for policy in (plain, messy):
        policy.decide(days)
    plain.observe(days, SALES[80:86])
    messy.observe(days, SALES[84:86])
    messy.observe(days, SALES[80:84][["jam"]])
    assert [messy.has_observed(day) for day in DAYS[80:86]] == [False] * 4 + [True] * 2
    messy.observe(days[::-1], SALES[80:86][["jam", "tea"]])
    before = messy.to_bytes()
    assert messy.observe(days, SALES[80:86]) == (0, 6, 0)
    assert messy.to_bytes() == before and messy.health().outcomes == 6
    assert messy.health() == plain.health()


def test_another_model_or_problem_is_named(chosen, tmp_path):
    chosen.policy().save(path := tmp_path / "policy")
    for problem, sampler, name in [
        (gd.Newsvendor(5, 1), model, "problem"),
        (SHOP, lambda c, n: model(c, n) + 1, "model"),
    ]:
        with pytest.raises(gd.InputError, match=f"another {name}"):
            gd.Policy.load(path, problem, sampler)
        with pytest.warns(gd.Notice, match=f"another {name}"):
            gd.Policy.load(path, problem, sampler, strict=False)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(gd.InputError, match="damaged"):
        gd.Policy.load(path, SHOP, model)


@dataclasses.dataclass(frozen=True)
class Padded(gd.RobustMethod):
    def solve(self, batch):
        return batch.solution(batch.nominal + batch.radius[:, None])


@pytest.mark.parametrize(
    "method",
    [
        gd.GDRO(2.0, samples=16, family=gd.Affine(), scale=[1, 2]),
        gd.W1(0.5, np.inf, support=gd.Box(0, {"jam": 99, "tea": 98})),
        Padded(3.0),
    ],
    ids=["GDRO", "W1", "own"],
)
def test_a_method_comes_back_whole(method, tmp_path):
    policy = gd.Policy(SHOP, model, dataclasses.replace(method, samples=16))
    today = policy.decide(CONTEXTS[:1])
    policy.save(tmp_path / "policy")
    own = {"method": Padded(samples=16)} if isinstance(method, Padded) else {}
    assert torch.equal(
        gd.Policy.load(tmp_path / "policy", SHOP, model, **own).decide(CONTEXTS[:1]).decision, today.decision
    )


def storms(count, seed):
    random = np.random.default_rng(seed)
    storm = (random.random((count, 1)) < 0.25).astype(float)
    clouds = np.broadcast_to(50 + 2 * np.random.default_rng(0).normal(size=(32, 1)), (count, 32, 1))
    return clouds, storm, 50 + 2 * random.normal(size=(count, 1)) + storm * random.exponential(12, (count, 1))


def storminess(problem, contexts, scenarios, decision):
    return contexts[:, 0]


def test_an_own_rule_is_tuned_and_its_ceiling_holds_at_each_risk(tmp_path):
    def rule(risk, calm, stormy):
        return calm + stormy * risk

    search = {"rule": rule, "ranges": {"calm": (0, 2), "stormy": (0, 400)}, "risk": storminess, "max_radius": 400}
    chosen = gd.calibrate(SHOP, *storms(600, 1), method=gd.W2(), **search)
    clouds, storm, outcomes = storms(3000, 2)
    past = gd.backtest(SHOP, clouds, storm, outcomes, method=chosen.method, track=False)
    held, stormy = (past.cost <= chosen.ceiling(past.solution)).numpy(), storm[:, 0] > 0
    assert [held[stormy].mean(), held[~stormy].mean()] == pytest.approx([0.9, 0.9], abs=0.05)
    assert past.decision[stormy].min() > past.decision[~stormy].max() + 8 and chosen.gain > 5
    chosen.policy().save(tmp_path / "policy")
    with pytest.raises(gd.InputError, match="risk="):
        gd.Policy.load(tmp_path / "policy", SHOP, rule=rule)
    again = gd.Policy.load(tmp_path / "policy", SHOP, rule=rule, risk=storminess)
    assert torch.equal(again.decide(storm[:9], scenarios=clouds[:9]).decision, past.decision[:9])


def test_the_alarm_keeps_its_rate_and_notices_a_shift():
    random, alarm, raised = np.random.default_rng(0), DriftAlarm(), 0
    for error in random.standard_t(3, (3 * OUTCOMES_PER_FALSE_ALARM, 2)):
        alarm.past = alarm.past[-200:]
        alarm.watch(error)
        raised += alarm.since == 0
    assert raised <= 3
    alarm.cause = None
    for error in random.normal(-4, 1, (7, 2)):
        alarm.watch(error)
    assert alarm.is_raised and "below" in alarm.cause


def test_a_kill_during_save_leaves_the_old_policy(chosen, tmp_path):
    chosen.policy().save(path := tmp_path / "policy")
    before = path.read_bytes()
    script = "import os, sys; from gdro_dist.core import files; os.fsync = lambda _: os.kill(os.getpid(), 9);"
    killed = subprocess.run(
        [sys.executable, "-c", script + "files.save_file(sys.argv[1], b'new')", path], env=os.environ
    )
    assert killed.returncode == -9 and path.read_bytes() == before


@settings(max_examples=12)
@given(seed=st.integers(0, 999))
@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_no_decision_reads_what_was_not_yet_known(seed):
    random = np.random.default_rng(seed)
    decided = np.sort(random.integers(0, 12, 30))
    known, now = decided + random.integers(1, 5, 30), random.integers(4, 9)
    clouds, outcomes = random.normal(20, 2, (30, 8, 1)), random.normal(26, 2, (30, 1))
    first, second = (
        gd.backtest(SHOP, clouds, None, own, method=gd.Nominal(), ceiling=0.9, decided=decided, known=known)
        for own in (outcomes, outcomes + 30 * (known > now)[:, None])
    )
    for name in ("decision", "ceiling"):
        assert torch.equal(getattr(first, name)[decided <= now], getattr(second, name)[decided <= now])
    assert not torch.equal(first.decision, second.decision)


def test_stores_that_share_a_date_do_not_read_each_other():
    index = pd.MultiIndex.from_product([DAYS[:5], list("abcdefgh")])
    contexts, outcomes = pd.DataFrame({"level": 50.0}, index), pd.DataFrame(70.0, index, ["tea", "jam"])
    shifts = gd.backtest(SHOP, model, contexts, outcomes, method=gd.Nominal(samples=16)).shift[:, 0].view(5, 8)
    assert (shifts == shifts[:, :1]).all() and shifts[0, 0] == 0 < shifts[-1, 0]


def test_overlapping_windows_are_known_only_once_they_end():
    windows = np.lib.stride_tricks.sliding_window_view(RANDOM.normal(30, 2, 26), 7)
    with pytest.warns(gd.Notice, match="next 6"):
        past = gd.backtest(SHOP, RANDOM.normal(20, 2, (20, 8, 7)), None, windows, method=gd.Nominal())
    assert not past.shift[:8].any() and past.shift[-1].all()


def test_contexts_are_read_by_name_on_later_days(tmp_path):
    def model(context, n):
        return np.asarray(context)[0] + np.random.normal(size=(n, 1))

    days = pd.DataFrame({"level": [20.0, 30.0], "heat": 99.0}, pd.date_range("2025-01-01", periods=2))
    policy = gd.Policy(gd.Newsvendor(1, 1), model, gd.Nominal())
    first = policy.decide(days).decision
    policy.save(tmp_path / "policy")
    policy = gd.Policy.load(tmp_path / "policy", gd.Newsvendor(1, 1), model)
    assert torch.equal(policy.decide(days[["heat", "level"]]).decision, first)
    with pytest.raises(gd.InputError, match="lack 'heat'"):
        policy.decide(days[["level"]])
