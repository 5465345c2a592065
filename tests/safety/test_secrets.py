"""A marker is planted wherever a secret can be given, and looked for in all that is written or printed."""

import json
import shutil
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pytest
import toy
import yaml

import gdro_dist as gd
from gdro_dist.config.loading import load_config, load_text, to_yaml
from gdro_dist.core.masking import masked
from gdro_dist.runs.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
MARKER = "zq7marker"
CODE = """
import dataclasses, numpy as np, torch, gdro_dist as gd

def given(options):
    assert all("zq7marker" in str(value) and "env:" not in str(value) for value in options.values()), options

def data(fail=False, **options):
    given(options)
    if fail:
        raise ConnectionError(f"cannot log in with {options}")
    rng = np.random.default_rng(0)
    return {name: (rng.random((12, 1)), rng.normal(40, 9, (12, 1))) for name in ("train", "validation", "test")}

class Model(torch.nn.Module):
    def __init__(self, fail=False, **options):
        super().__init__()
        given(options)
        self.level, self.fail, self.options = torch.nn.Parameter(torch.tensor(40.0)), fail, options

    def forward(self, latent, context):
        if self.fail:
            raise PermissionError(f"refused {self.options}")
        return self.level + 2 * latent

    def loss(self, contexts, outcomes):
        return (outcomes - self.level).square().mean()

def problem(underage, **options):
    given(options)
    return gd.Newsvendor(underage + 0, 1)

@dataclasses.dataclass(frozen=True)
class Padded(gd.RobustMethod):
    token: str = ""

    def solve(self, batch):
        given({"token": self.token})
        return batch.solution(batch.nominal + batch.radius[:, None])
"""
CONFIG = f"""
data:
  kind: "vault:data"
  dsn: "postgresql://shop:{MARKER}/1@db.invalid/sales?sslpassword={MARKER}2"
  odbc: "Server=db.invalid;Pwd={{{MARKER};3}};Trusted=no"
  credentials: {{user: {MARKER}4, certificates: [{MARKER}5]}}
  anything: ${{env:PLAIN_NAME}}
generator:
  kind: trained
  factory: "vault:Model"
  latent_dim: 1
  epochs: 1
  options: {{headers: {{Authorization: Bearer {MARKER}6}}, url: "https://me:${{env:SERVICE_PASSWORD}}@service.invalid"}}
problem: {{kind: custom, factory: "vault:problem", options: {{underage: ${{env:UNDERAGE}}, clientSecret: {MARKER}7}}}}
methods: {{nominal: {{samples: 8}}, padded: {{method: "vault:Padded", radius: 1, samples: 8, token: {MARKER}8}}}}
tune: {{trials: 4, path_points: 2}}
"""
OVERRIDE = f"generator.options.api_key={MARKER}#9: x"


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    (tmp_path / "project/vault.py").write_text(CODE.replace('"zq7marker"', '"zq7" + "marker"'))
    (tmp_path / "project/vault.yaml").write_text(CONFIG)
    for name, value in {"PLAIN_NAME": f"{MARKER}10", "SERVICE_PASSWORD": f"{MARKER}11", "UNDERAGE": "9"}.items():
        monkeypatch.setenv(name, value)
    return tmp_path / "project/vault.yaml"


def holders(folder):
    """The files with the marker, in their names or their content, also where that is compressed."""
    found = []
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        text = str(path).encode() + path.read_bytes()
        text += pd.read_parquet(path).to_csv().encode() if path.suffix == ".parquet" else b""
        found += [path] * (MARKER.encode() in text)
    return found


@pytest.mark.ci
def test_no_command_writes_or_prints_a_secret(local_ray, gdro, config, tmp_path, monkeypatch, s3):
    out, said = tmp_path / "out", []
    monkeypatch.setenv("GDRO_CACHE_DIR", str(out / "cache"))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", f"{MARKER}12")
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", f"{MARKER}13")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    out.mkdir()
    monkeypatch.chdir(out)
    bucket = s3("secrets").replace("s3://", f"s3://id:{MARKER}/14+?@")
    keys = f"[{MARKER}15, {MARKER}16]"
    commands = [
        (0, "run", config, OVERRIDE),
        (0, "run", config, OVERRIDE, "--out", bucket),
        (0, "tune", config, OVERRIDE, "--out", "tuned"),
        (0, "tune", config, f"tune.space.methods.padded.token={keys}", "tune.trials=2", "--out", "searched"),
        (0, "sweep", config, f"sweep.grid.problem.options.clientSecret={keys}", "--out", "swept"),
        (1, "sweep", config, "sweep.grid.data.options.fail=[false,true]", "--out", "half"),
        (1, "run", config, OVERRIDE, "generator.options.fail=true", "--out", "failed"),
        (1, "run", config, "data.fail=true"),
        (2, "run", config, f"generator.api_key={MARKER}17"),
        (2, "status", "tuned", f"s3://id:{MARKER}18@bucket"),
        (1, "export", "tuned", "--mlflow", f"http://me:{MARKER}19@127.0.0.1:{toy.free_port()}"),
        *((0, "export", name, "--mlflow", "sqlite:///mlflow.db") for name in ("tuned", "searched", "swept")),
        *((0, "status", name) for name in ("failed", "half", bucket)),
    ]
    for status, *command in commands:
        found, output = gdro(*command)
        assert found == status, output
        said.append(output)
    assert "refused" in (out / "failed/shards/failures.txt").read_text()
    assert [output for output in said if MARKER in output] == [] and holders(out) == []
    in_bucket = Store.at(bucket)
    assert not any(MARKER.encode() in in_bucket.read(name) for name in in_bucket.files(""))
    assert "0 of 1 chunks" in gdro("run", config, OVERRIDE)[1]
    assert "0 of 1 chunks" in gdro("tune", config, OVERRIDE, "--out", "tuned")[1]


def test_a_stored_config_names_the_variables_that_give_its_secrets_back(config, monkeypatch):
    given = load_config(str(config), [OVERRIDE])
    stored = to_yaml(given).decode()
    assert MARKER not in stored and yaml.safe_load(stored)["problem"]["options"]["underage"] == "${env:UNDERAGE}"
    with pytest.raises(gd.InputError, match="needs the environment variable GDRO_DATA_DSN"):
        load_text(stored)
    for name, secret in given._references.secrets.items():
        monkeypatch.setenv(name, secret)
    assert load_text(stored).model_dump() == given.model_dump()
    assert given.generator.options["api_key"] == f"{MARKER}#9: x" and given.problem.options["underage"] == 9


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("seed", "7", 7),
        ("name", "0071", "0071"),
        ("problem.underage", "[1, 2.5]", [1, 2.5]),
        ("methods.w2.radius", '{"low": 1, "high": 2}', {"low": 1, "high": 2}),
        ("save_scenarios", "true", True),
        ("generator.checkpoint", "12", "12"),
    ],
)
def test_any_value_may_come_from_the_environment(key, text, value, monkeypatch):
    monkeypatch.setenv("GIVEN", text)
    config = load_config("demo", [f"{key}=${{env:GIVEN}}"])
    literal = value if key.endswith("checkpoint") else json.dumps(value)
    assert config.model_dump() == load_config("demo", [f"{key}={literal}"]).model_dump()
    assert "${env:GIVEN}" in to_yaml(config).decode()


def test_a_changed_variable_is_another_run_and_a_changed_secret_is_not(local_ray, gdro, config, tmp_path, monkeypatch):
    command = ["run", config, "methods.padded.radius=${env:RADIUS}", "--out", tmp_path / "run"]
    monkeypatch.setenv("RADIUS", "1")
    assert gdro(*command)[0] == 0
    monkeypatch.setenv("SERVICE_PASSWORD", f"{MARKER}-rotated")
    assert "0 of 1 chunks" in gdro(*command)[1]
    monkeypatch.setenv("RADIUS", "2")
    status, output = gdro(*command)
    assert status == 2 and "RADIUS" in output


def test_what_an_earlier_release_stored_goes_no_further(gdro, tmp_path, monkeypatch):
    run = shutil.copytree(Path(__file__).parents[1] / "formats/v4/tune", tmp_path / "run")
    secret = f"{MARKER}<&'20"
    for name in ("config.yaml", "calibrated.yaml", "recommended.yaml", "manifest.json"):
        values = yaml.safe_load((run / name).read_text())
        values.get("config", values)["problem"]["options"] = {"password": secret}
        (run / name).write_text(json.dumps(values))
    (tmp_path / "mlflow").mkdir()
    monkeypatch.chdir(tmp_path / "mlflow")
    assert gdro("report", run)[0] == gdro("export", run, "--mlflow", "sqlite:///mlflow.db")[0] == 0
    assert MARKER not in (run / "report.html").read_text() and holders(tmp_path / "mlflow") == []


@pytest.mark.parametrize("line", [f"password: *{MARKER}", f"password: !{MARKER} x", f"token: [{MARKER}"])
def test_a_secret_that_is_no_yaml_is_not_quoted(line, tmp_path):
    (tmp_path / "bad.yaml").write_text(f"data:\n  {line}")
    with pytest.raises(gd.InputError, match="not valid YAML") as error:
        load_config(str(tmp_path / "bad.yaml"))
    assert MARKER not in str(error.value)


@pytest.mark.parametrize("secret", ["p@ss", "a/b+c=", "12/ab", "x?y#z", "a:b", quote("ü ö")])
def test_a_uris_password_is_masked_whole(secret):
    assert masked(f"at s3://id:{secret}@bucket/run, then") == "at s3://id:***@bucket/run, then"


def test_ordinary_options_are_no_secrets():
    options = {"key": "sku", "sort_key": "date", "max_tokens": 9, "eos_token": 2, "use_auth": True, "passes": 3}
    options |= {"password_file": "pw.txt", "url": "http://host:8080/a@b", "author": "me", "bypass": "ring"}
    values = {"generator": {"options": options}, "methods": {"secret": {"method": "w2"}}}
    assert masked(values) == values
