"""Results, policies and checkpoints are never taken for those of something else."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sales_files import history

import gdro_dist as gd
from gdro_dist.calibration.risk import SCORES, AdaptiveRadius
from gdro_dist.calibration.rules import OwnRule
from gdro_dist.core.files import tensor_file
from gdro_dist.generators import seen_rows
from gdro_dist.generators.training import read_checkpoint
from gdro_dist.runs import layout

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
FORMATS = Path(__file__).parents[1] / "formats"
CODE = """
import json, numpy as np, gdro_dist as gd

def read(name):
    return json.load(open("unnamed.json"))[name]

def data():
    contexts, mean = np.arange(40.0)[:, None], read("truth")
    truth = lambda context, n: np.random.normal(mean, 5, (n, 1))
    splits = {"validation": (contexts + 100, contexts + 30), "test": (contexts, contexts, [read("slice")] * 40)}
    return splits | {"truth": truth}

def model(weights=None):
    late, is_seeded = read("late"), read("seeded")
    normal = lambda *terms: (np.random if is_seeded else np.random.default_rng()).normal(*terms)
    return lambda context, n: normal(40 + late * (20 <= context[0] < 100), 5, (n, 1))

def problem():
    return gd.Newsvendor(read("underage"), 1)
"""
USUAL = {"truth": 50, "slice": "north", "late": 0, "seeded": True, "underage": 9}


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("stale_shop.py").write_text(CODE)
    sections = {"data": "data", "generator": "model", "problem": "problem"}
    config = {section: {"kind": f"stale_shop:{name}"} for section, name in sections.items()}
    config |= {"methods": {"nominal": {"samples": 8}, "w2": {"radius": 1, "samples": 8}}, "tune": {"trials": 4}}
    Path("shop.yaml").write_text(json.dumps(config))

    def write(**changes):
        Path("unnamed.json").write_text(json.dumps(USUAL | changes))

    write()
    return write


@pytest.mark.parametrize("command", [["run"], ["tune"], ["sweep", "sweep.grid.seed=[0]"]], ids=lambda words: words[0])
def test_a_file_that_no_option_names_is_seen_by_its_effect(local_ray, gdro, shop, command):
    command = [command[0], "shop.yaml", *command[1:], "--out", "out"]
    assert gdro(*command)[0] == 0
    changes = {"problem": {"underage": 9.1}, "generator": {"late": 0.5}, "true law": {"truth": 51}}
    for name, change in changes.items():
        shop(**change)
        status, output = gdro(*command)
        assert status and f"whose {name} did otherwise" in output
    shop()
    status, output = gdro(*command)
    assert status == 0 and "0 of 3 chunks" in output
    written = [path.relative_to("out").as_posix() for path in Path("out").rglob("*") if path.is_file()]
    assert [name for name in written if not layout.is_own(name)] in ([], [".lock"])


def test_a_sampler_that_no_seed_reaches_resumes_until_its_law_changes(local_ray, gdro, shop):
    shop(seeded=False)
    assert gdro("run", "shop.yaml")[0] == 0 and "0 of 3 chunks" in gdro("run", "shop.yaml")[1]
    shop(seeded=False, late=15)
    assert "whose generator did otherwise" in gdro("run", "shop.yaml")[1]


def test_a_named_file_and_the_slices_are_part_of_the_run(local_ray, gdro, shop):
    command = ["run", "shop.yaml", "generator.weights=[{file: weights.bin}]", "--out", "out"]
    Path("weights.bin").write_text("1")
    assert gdro(*command)[0] == 0
    shop(slice="south")
    assert "slices" in gdro(*command)[1]
    shop()
    Path("weights.bin").write_text("2")
    assert "generator.options.weights.0.file" in gdro(*command)[1]


def test_only_its_maker_or_trust_lets_a_run_call_code(local_ray, gdro, shop, tmp_path, monkeypatch):
    assert gdro("tune", "shop.yaml", "--out", "out")[0] == 0
    Path("new.csv").write_text("x\n3\n")
    decide = ["decide", "out", "new.csv", "--out", "decisions.csv"]
    assert gdro(*decide)[0] == 0
    stored = Path("out/recommended.yaml").read_text()
    planted = "methods:\n  planted: {method: gdro, radius: 1, family: {kind: 'os:mkdir', path: called}}\n"
    for name in ("recommended.yaml", "calibrated.yaml"):
        Path("out", name).write_text(stored.replace("\nmethods:\n", f"\n{planted}"))
        for command in (decide, ["tune", "shop.yaml", "--out", "out"]):
            status, output = gdro(*command)
            assert status == 2 and "'os:mkdir'" in output and not Path("called").exists()
        Path("out", name).write_text(stored)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "a colleague's"))
    status, output = gdro(*decide)
    assert status == 2 and all(f"stale_shop:{name}" in output for name in ("data", "model", "problem"))
    with pytest.raises(gd.InputError, match="trust=True"):
        gd.Run("out").model  # noqa: B018
    assert gd.Run("out").compare("w2", "nominal") and gdro("report", "out")[0] == 0
    assert gdro(*decide, "--trust")[0] == 0 and gd.Run("out", trust=True).policy()


def test_a_policys_file_imports_no_rule(tmp_path):
    rule = OwnRule.parse({"function": "nowhere:rule", "ranges": {"slope": [0, 1]}})
    gd.Policy(gd.Newsvendor(9, 1), None, gd.W2(AdaptiveRadius(rule, SCORES["spread"]))).save(tmp_path / "policy")
    with pytest.raises(gd.InputError, match="nowhere:rule again, as rule="):
        gd.Policy.load(tmp_path / "policy", gd.Newsvendor(9, 1))


@pytest.mark.parametrize("as_contexts", [np.array, torch.tensor, lambda rows: pd.DataFrame(rows, columns=["x"])])
def test_a_policy_knows_a_model_that_changed_in_a_tenth_of_its_contexts(as_contexts, tmp_path):
    def model(bump):
        def sample(context, n):
            x = float(context["x"] if hasattr(context, "fields") else context[0])
            return np.random.normal(40 + bump * (50 <= x < 60), 5, (n, 1))

        return sample

    problem, contexts = gd.Newsvendor(9, 1), as_contexts([[float(x)] for x in range(100)])
    outcomes = np.random.default_rng(0).normal(40, 5, (100, 1))
    gd.calibrate(problem, model(0), contexts, outcomes, method=gd.KL(samples=8)).policy().save(tmp_path / "policy")
    gd.Policy.load(tmp_path / "policy", problem, model(0))
    with pytest.raises(gd.InputError, match="another model"):
        gd.Policy.load(tmp_path / "policy", problem, model(0.5))


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame(np.random.default_rng(0).normal(50, 10, (300, 2)), columns=["x", "y"])
    data = {"kind": "table", "path": "rows.csv", "context_columns": ["x"], "outcome_columns": ["y"]}
    generator = {"kind": "cvae", "epochs": 1, "hidden": 4, "checkpoint": "model.safetensors"}
    config = {"data": data, "generator": generator, "problem": {"kind": "newsvendor", "underage": 9, "overage": 1}}
    Path("rows.yaml").write_text(json.dumps(config | {"methods": {"kl": {"radius": 1, "samples": 8}}}))
    return rows


def test_a_checkpoint_is_scored_on_no_row_that_trained_it(local_ray, gdro, table):
    table[:200].to_csv("rows.csv", index=False)
    assert gdro("run", "rows.yaml")[0] == 0
    for command, split in ((["run", "data.test=0.205"], "test"), (["tune", "data.validation=0.3"], "validation")):
        status, output = gdro(command[0], "rows.yaml", command[1])
        assert status == 2 and f"model.safetensors was trained on rows of this run's {split} split" in output
    table[:200].sample(frac=1, random_state=0).to_csv("rows.csv", index=False)
    assert gdro("run", "rows.yaml")[0] == 2
    table.to_csv("rows.csv", index=False)  # the file has grown, and its test rows are new
    status, output = gdro("run", "rows.yaml")
    assert status == 0 and "Training" not in output


def test_a_checkpoint_with_no_record_needs_its_users_word(local_ray, gdro, table):
    table.to_csv("rows.csv", index=False)
    assert gdro("run", "rows.yaml")[0] == 0
    tensors, header = read_checkpoint(Path("model.safetensors").read_bytes(), "")
    del header["rows"]
    Path("model.safetensors").write_bytes(tensor_file(tensors, "gdro_dist", json.dumps(header)))
    assert gdro("run", "rows.yaml", "--out", "same")[0] == 0
    assert "assume_unseen" in gdro("run", "rows.yaml", "data.test=0.1")[1]
    assert gdro("run", "rows.yaml", "data.test=0.1", "generator.assume_unseen=true")[0] == 0


@pytest.mark.parametrize("mean", [0.3, 2, 20, 500, 1e6])
def test_equal_counts_are_told_from_an_overlap(mean):
    for seed in range(40):
        counts = torch.from_numpy(np.random.default_rng(seed).poisson(mean, (1200, 2)))
        seen = seen_rows.row_hashes(*counts[:1000].split(1, 1))
        assert not seen_rows.overlaps(seen, *counts[1000:].split(1, 1))
        assert seen_rows.overlaps(seen, *counts[800:].split(1, 1))


def test_an_order_model_serves_no_date_that_it_has_seen(tmp_path):
    model, sales = shutil.copy(FORMATS / "v1/order.safetensors", tmp_path), history(120)
    for past in ({"sales": sales, "for_date": str(sales.index[-1].date())}, {"sales": sales[:100]}):
        with pytest.raises(gd.InputError, match="order.safetensors has learnt from sales up to"):
            gd.order(**past, underage=9, overage=1, radius=0, model=model)
    with pytest.raises(gd.InputError, match="trained without --in-stock"):
        gd.order(sales, 9, 1, radius=0, model=model, in_stock=sales > 0)


def test_a_family_that_cannot_spread_a_point_forecast_is_not_converged():
    def model(context, n):
        return 40 + context[0] * np.random.standard_normal((n, 1))

    found = gd.solve(gd.Newsvendor(9, 1), model, [[0.0], [5.0]], method=gd.GDRO(1.0, family=gd.Affine()))
    assert list(map(str, found.status)) == ["stalled", "converged"]


def test_a_column_of_weights_that_may_be_an_outcome_is_asked_about():
    table = pd.DataFrame({"volume": [1.0, 2, 3], "weight": [5.0, 7, 8]})
    with pytest.raises(gd.InputError, match="Call it 'probability'"):
        gd.read_scenarios(table)
    assert gd.read_scenarios(table.rename(columns={"weight": "probability"})).weights.tolist() == [[0.25, 0.35, 0.4]]
