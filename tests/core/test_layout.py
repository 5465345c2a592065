"""The import contracts cannot see an import by a string, so each of those is held to the same order here."""

import ast
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAYERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split(" | ")}
FINDS_APPLICATIONS = {("core/imports.py", "apps")}  # it names them for the layers above, and imports none


def test_modules_named_by_strings_lie_no_higher_than_their_importers():
    named = set()
    for path in (ROOT / "gdro_dist").glob("*/**/*.py"):
        texts = (node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant))
        found = (re.fullmatch(r"gdro_dist\.(\w+)[\w.]*", text) for text in texts if isinstance(text, str))
        named |= {(path.relative_to(ROOT / "gdro_dist").as_posix(), match[1]) for match in found if match}
    assert {
        (path, layer) for path, layer in named if DEPTH[layer] < DEPTH[path.partition("/")[0]]
    } == FINDS_APPLICATIONS
