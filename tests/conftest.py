import contextlib
import logging
import os
import secrets
import shutil
import sys
import urllib.request
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from gdro_dist.cli import main
from gdro_dist.engine.head import guard_environment
from gdro_dist.engine.session import Session

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
pytest.register_assert_rewrite("every_pair", "on_device")
RAY_GOES_ON = pytest.StashKey[bool]()
APPLICATIONS = Path(__file__).parents[1] / "gdro_dist" / "apps"
# An application's tests go with its folder.
collect_ignore = [path for path in Path(__file__).parent.glob("apps/*") if not (APPLICATIONS / path.name).is_dir()]


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["GDRO_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def shared_data():
    if not os.path.isdir(folder := os.environ.get("GDRO_DATA", "")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("GDRO_DATA names no folder of real data")
    return Path(folder).resolve()


@pytest.fixture
def tab():
    """A tab of a real browser."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-gpu"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=browser, args=quiet).new_page()


@pytest.fixture(scope="module")
def guarded_ray(tmp_path_factory):
    """The product's own loopback settings, for every Ray that a test starts by other means."""
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # Ray reads it once per process
    with pytest.MonkeyPatch.context() as patch:
        for name, value in guard_environment(tmp_path_factory.mktemp("home")).items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="session")
def shared_ray():
    with contextlib.ExitStack() as started:
        yield started


@pytest.fixture
def local_ray(shared_ray):
    """One embedded Ray, which the commands of many tests join, since starting it is most of a small test's time."""
    if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
        shared_ray.enter_context(Session(None, 2)).connect()


def shares_ray(item):
    return "local_ray" in item.fixturenames or item.name.endswith(
        ("[tutorial-cluster]", "[tutorial-study]", "[tutorial-tune]", "holds[cluster]")
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Those tests run in a row in one process. The others with a Ray of their own come first, as they are long."""
    items.sort(key=lambda item: (not shares_ray(item), item.path.parent.name != "engine"))
    for item in filter(shares_ray, items):
        item.add_marker(pytest.mark.xdist_group("ray"))


@pytest.fixture(autouse=True)
def ray_ends_with_its_tests(request, shared_ray):
    yield
    if not request.node.stash.get(RAY_GOES_ON, False):
        shared_ray.close()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    item.stash[RAY_GOES_ON] = nextitem is not None and shares_ray(nextitem)


@pytest.fixture
def gdro(capsys):
    """Runs the command in this process, and returns its exit status and output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return stop.value.code, captured.out + captured.err

    return run


@pytest.fixture(scope="module")
def s3():
    """A moto server on loopback, as a function from a folder's name to its URI."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"http://{endpoint}/runs", method="PUT"))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b", "EC2_METADATA_DISABLED": "true"}.items():
            patch.setenv(f"AWS_{name}", value)
        yield lambda name: f"s3://runs/{name}?endpoint_override={endpoint}&scheme=http&region=us-east-1"
    server.stop()
