import re
import runpy
from pathlib import Path

import pytest

import gdro_dist as gd
from gdro_dist.config import schema as config
from gdro_dist.kinds import registry
from gdro_dist.schema import Section

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name)
def test_examples_run_and_pass_their_own_checks(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_readmes_examples_run():
    blocks, names = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL), {}
    exec("\n".join(blocks), names)
    assert set(names["solution"].status) == {"converged"}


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
    names = {key for section in sections for key in section.model_fields} | {
        name for name in gd.__all__ if getattr(gd, name)
    }
    assert sorted(name for name in names if not re.search(rf"`[^`]*\b{name}\b", text)) == []
