import doctest
import inspect
import itertools
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gdro_dist as gd
from gdro_dist.config import schema as config
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.tables.options import ReadOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def assert_shown(expected, printed):
    """The same words, and numbers within 5%: other processors round otherwise, and training amplifies that."""
    number = r"(?<![\w.-])-?\d(?:[\d,]*\d)?\.?\d*(?![\w-])"
    for line in filter(str.strip, expected.splitlines()):
        words = [r"\s*".join(map(re.escape, part.split())) for part in re.split(number, line)]
        wanted = pytest.approx([float(each.replace(",", "")) for each in re.findall(number, line)], rel=0.05, abs=0.06)
        found = re.finditer(r"\s*(-?[\d,]+\.?\d*)\s*".join(words), printed)
        assert any([float(each.replace(",", "")) for each in match.groups()] == wanted for match in found), (
            line,
            printed,
        )


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name)
def test_examples_run_and_pass_their_own_checks(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/gallery/*.py")), ids=lambda path: path.name)
def test_the_gallery_passes_its_own_checks_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))["plt"].close("all")
    assert Path(f"{script.stem}.png").exists()


def test_the_readmes_example_prints_what_it_shows(capsys):
    (_, code), (_, shown) = next(pair for pair in itertools.pairwise(blocks(PAGES[0])) if pair[0][0] == "python")
    exec(code, {})
    assert_shown(shown, capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorial-*.md")), ids=lambda path: path.stem)
@pytest.mark.ci
def test_a_tutorial_does_what_it_says(page, gdro, capsys, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    monkeypatch.setenv("HOME", str(tmp_path))  # Tune keeps its results there
    if re.search("gdro sweep|Tuner", page.read_text()):
        request.getfixturevalue("local_ray")  # stands in for the reader's cluster
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language in ("yaml", "csv"):
            name, _, content = text.partition("\n")
            Path(name.removeprefix("# ")).write_text(content)
        elif language == "text":
            assert_shown(text, printed)
        for command in re.findall(r"(?m)^gdro (.*)", text.replace("\\\n", "")) if language == "sh" else ():
            status, printed = gdro(*shlex.split(command))
            assert status == 0, printed


@pytest.fixture(scope="module")
def setup():
    return runpy.run_path(str(ROOT / "docs/api_setup.py"))


@pytest.mark.parametrize("name", gd.__all__)
def test_every_public_docstring_has_an_example_that_holds(name, setup, request):
    if name == "cluster":
        request.getfixturevalue("local_ray")
    test = doctest.DocTestParser().get_doctest(getattr(gd, name).__doc__, dict(setup), name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_key_and_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    sections = [kind for kind in vars(config).values() if isinstance(kind, type) and issubclass(kind, Section)]
    sections += [
        registry.find(part, name) for part in ("data", "generator", "problem") for name in registry.names(part)
    ]
    names = {key for section in [*sections, ReadOptions] for key in section.model_fields} | set(gd.__all__)
    assert sorted(name for name in names if not re.search(rf"`[^`]*\b{name}\b", text)) == []


@pytest.mark.ci
def test_the_site_typesets_and_searches_from_files_alone(tab, tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--quiet", "-d", tmp_path], cwd=ROOT, check=True)
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto((tmp_path / "method.html").as_uri())
    assert tab.locator("math").count() > 10
    tab.locator(".md-search__input").press_sequentially("conformal", delay=50)
    tab.locator(".md-search-result__link[href*='constraints.html']").first.wait_for()
    assert not [each for each in requests if each.startswith("http")]


def test_the_reference_is_that_of_todays_schema():
    page = (ROOT / "docs/reference.md").read_text()
    assert runpy.run_path(str(ROOT / "docs/config_reference.py"))["written"](page) == page, "run `make reference`"


@pytest.mark.parametrize("name", sorted(set(gd.__all__) - {"InputError", "Notice", "Status"}))
def test_every_argument_is_in_its_docstring(name):
    prose = inspect.getdoc(public := getattr(gd, name)).partition(">>>")[0]
    arguments = [argument for argument in inspect.signature(public).parameters if not argument.startswith("_")]
    assert [argument for argument in arguments if not re.search(rf"\b{argument}\b", prose)] == []
