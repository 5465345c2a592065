"""Hooks for mkdocs: the README as the front page, and an entry in the API for every public name."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import gdro_dist as gd

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=re.sub(r"\[([^]]+)\]\(LICENSE\)", r"\1", readme)))
    return files


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri == "api.md":
        return markdown + "".join(f"\n::: {getattr(gd, name).__module__}.{name}\n" for name in gd.__all__)
    return re.sub(r"\[([^]]+)\]\(\.\./[^)]+\)", r"\1", markdown)  # files of the repository are not on the site


class FencedExamples(griffe.Extension):
    """Shows examples as code, and each `argument: meaning` as a list item."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(r"(?m)^(?=\w+(, \w+)*: )", "\n- ", obj.docstring.value)
            obj.docstring.value = re.sub(r"(?s)(>>> .*)", r"```pycon\n\1\n```", text)
