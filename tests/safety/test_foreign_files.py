"""Every command that writes, against a folder and a bucket that hold other people's files and uploads."""

import shutil
from pathlib import Path

import pytest
from sales_files import history

from gdro_dist.runs import layout
from gdro_dist.runs.store import Store

pytestmark = [pytest.mark.usefixtures("local_ray"), pytest.mark.filterwarnings("ignore::gdro_dist.Notice")]
SAMPLE = Path(__file__).parents[1] / "formats/v4/tune"
CONFIG = SAMPLE / "config.yaml"
UNFINISHED = [".ledger.tar.partial", "old/.report.html.0123abcd.partial", "shards/.mine.parquet.0123abcd.partial"]
UPLOADS = ["backups/tuesday.tar", "results.parquet.bak", "shards/mine.parquet", "other/results.parquet"]


class Place:
    def __init__(self, location):
        self.location, self.store = location, Store.at(location)

    def fill(self, names):
        for name in names:
            self.store.write(name, name.encode())
        for name in UPLOADS if self.store.bucket else ():
            self.start_upload(name)

    def start_upload(self, name):
        self.store.bucket._client.create_multipart_upload(Bucket="runs", Key=self.store.path(name).partition("/")[2])

    def contents(self):
        files = {name: self.store.read(name) for name in self.store.files("")}
        if self.store.bucket:
            prefix = self.store.path("").partition("/")[2]
            listed = self.store.bucket._client.list_multipart_uploads(Bucket="runs", Prefix=prefix)
            files |= {upload["UploadId"]: upload["Key"] for upload in listed.get("Uploads", [])}
        return files


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    return Place(str(tmp_path / "team") if request.param == "disk" else request.getfixturevalue("s3")(tmp_path.name))


@pytest.mark.parametrize("manifest", [None, b'{"format_version": 2, "header": {}}'], ids=["none", "another's manifest"])
def test_a_place_that_is_not_ours_is_left_as_it_was(gdro, place, manifest, tmp_path):
    place.fill([*UNFINISHED, ".lock", ".lease", "report.html", "config.yaml", "synthetic/notes.txt"])
    if manifest:
        place.store.write("manifest.json", manifest)
    before = place.contents()
    for command in (
        ["run", CONFIG, "--out"],
        ["tune", CONFIG, "--out"],
        ["sweep", CONFIG, "sweep.grid.seed=[0]", "--out"],
        ["reproduce", "--quick", "--out"],
        ["report"],
    ):
        assert gdro(*command, place.location)[0] == 2
    assert gdro("decide", place.location, CONFIG, "--out", tmp_path / "decisions.csv")[0] == 2
    assert gdro("export", place.location, "--mlflow", f"sqlite:///{tmp_path}/mlflow.db")[0] == 2
    assert gdro("doctor", "--out", place.location)[0] == 0
    assert place.contents() == before


@pytest.mark.ci
def test_in_our_own_directory_only_our_leftovers_go(gdro, place, tmp_path):
    for path in filter(Path.is_file, SAMPLE.rglob("*")):
        place.store.write(path.relative_to(SAMPLE).as_posix(), path.read_bytes())
    ours = place.contents()
    place.fill([*UNFINISHED, "notes.txt", "shards/notes.txt"])
    foreign = {name: content for name, content in place.contents().items() if name not in ours}
    if place.store.bucket:
        place.start_upload("shards/0000001-0123456789abcdef.parquet")
    else:
        place.store.write("shards/.0000001-0123456789abcdef.parquet.0123abcd.partial", b"half")
    (tmp_path / "new.csv").write_text("a,b,c,d,e\n0.1,0.2,0.3,0.4,0.5\n")
    for command in (
        ["tune", CONFIG, "--out", place.location],
        ["report", place.location],
        ["decide", place.location, tmp_path / "new.csv", "--out", tmp_path / "decisions.csv"],
    ):
        status, output = gdro(*command)
        assert status == 0, output
    assert gdro("run", CONFIG, "--out", place.location)[0] == 2
    place.store.empty_folder("shards")
    left = {name: content for name, content in place.contents().items() if not layout.is_own(name) and name != ".lock"}
    assert left == foreign


def test_orders_and_decisions_replace_no_input_and_no_neighbour(gdro, tmp_path):
    folder = Place(str(tmp_path))
    shutil.copytree(SAMPLE, tmp_path / "run")
    shutil.copy(SAMPLE.parents[1] / "v1/order.safetensors", tmp_path)
    history(120).to_csv(sales := tmp_path / "sales.csv")
    folder.fill(UNFINISHED)
    before = folder.contents()
    order = ["order", sales, "--underage", 9, "--overage", 1, "--model", tmp_path / "order.safetensors", "--radius", 0]
    for out in (sales, tmp_path / "run/policy.safetensors"):
        status, output = gdro("decide", tmp_path / "run", sales, "--out", out)
        assert status == 2 and "would overwrite" in output
    assert gdro(*order, "--out", sales)[0] == 2 and gdro(*order, "--out", tmp_path / "orders.csv")[0] == 0
    assert folder.contents() == before | {"orders.csv": folder.store.read("orders.csv")}


@pytest.mark.parametrize("command", [["run", CONFIG], ["tune", CONFIG, "--out", "here"], ["reproduce"], ["order"]])
def test_a_job_leaves_no_results_where_ray_deletes_them(gdro, command, tmp_path, monkeypatch):
    (upload := tmp_path / "runtime_resources/working_dir_files/_ray_pkg_0").mkdir(parents=True)
    monkeypatch.chdir(upload)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    status, output = gdro(*command, *["sales.csv"] * (command == ["order"]))
    assert status == 2 and "Give --out" in output and not any(upload.iterdir())
