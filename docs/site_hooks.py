"""Hooks for mkdocs: the README as the front page, the API by task, and mathematics and search that work offline."""

import json
import linecache
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

import gdro_dist as gd

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=re.sub(r"\[([^]]+)\]\(LICENSE\)", r"\1", readme)))
    return files


def _api():
    """The groups are the rows of the reference's table of names."""
    table = (ROOT / "docs/reference.md").read_text("utf-8").partition("| For | Names |")[2]
    for task, names in re.findall(r"(?m)^\| ([^|]+) \| (`.*) \|$", table):
        yield f"\n## {task}\n"
        yield from (f"\n::: {getattr(gd, name).__module__}.{name}\n" for name in re.findall(r"`(\w+)`", names))


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri == "api.md":
        return markdown + "".join(_api())
    if page.file.src_uri.startswith("gallery/"):
        return markdown
    return re.sub(r"\[([^]]+)\]\(\.\./[^)]+\)", r"\1", markdown)  # files of the repository are not on the site


def on_page_content(html, **_):
    def typeset(found):
        return convert(
            found[2].replace("&lt;", "<").replace("&gt;", ">"), display="block" if found[1] == "div" else "inline"
        )

    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, html)


@event_priority(-100)  # after the search plugin has written its index
def on_post_build(config):
    """A page that is opened as a file may neither fetch the index nor start a worker, so both become scripts."""
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    source = json.dumps(next(site.glob("assets/javascripts/workers/search.*.min.js")).read_text("utf-8"))
    worker = f"class extends Worker {{ constructor() {{ super(URL.createObjectURL(new Blob([{source}]))) }} }}"
    (site / "search/from_files.js").write_text(f'if (location.protocol === "file:") Worker = {worker}', "utf-8")


class Readable(griffe.Extension):
    """Shows examples as code, each `argument: meaning` as a list item, and a field's comment as its description."""

    def on_instance(self, *, obj, **_):
        if obj.is_attribute and obj.parent.is_class and not obj.docstring:
            line = linecache.getline(str(obj.filepath), obj.lineno)
            if comment := re.match(r"    \w+[: ].*?  # (?!type:|noqa)(.*)", line):
                obj.docstring = griffe.Docstring(comment[1], parent=obj)
        if obj.docstring:
            text = re.sub(r"(?m)^(\w+(?:, \w+)*): ", r"\n- **\1**: ", obj.docstring.value)
            text = re.sub(r"\[(?=[^]]*\]\s*\[)", r"\\[", text.partition(">>> ")[0]) + "".join(
                text.partition(">>> ")[1:]
            )
            obj.docstring.value = re.sub(r"(?s)(>>> .*)", r"```pycon\n\1\n```", text)
