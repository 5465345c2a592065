"""Fingerprints of code, so that results and cached models are not taken for those of other code."""

import ast
import functools
import hashlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from gdro_dist.core.imports import is_local

_DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


def _source_of(name: str) -> Path | None:
    """The module's file, found without running it."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if name not in sys.modules:
        folders = None
        for part in name.split("."):
            spec = importlib.machinery.PathFinder.find_spec(part, folders)
            if spec is None:
                return None
            file, folders = spec.origin, list(spec.submodule_search_locations or [])
    return Path(file) if file and file.endswith(".py") and Path(file).is_file() else None


def _imported_by(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@functools.lru_cache(maxsize=256)
def _read(source: bytes, package: str) -> tuple[str, tuple[str, ...]]:
    """A module's digest, and what it imports."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest(), tuple(_imported_by(tree, package))


def _sources(modules: Iterable[str]) -> dict[str, tuple[Path, str]]:
    """Each module's file and digest, and those of what it imports from its own package or from the user's folders."""
    waiting, sources = list(modules), {}
    packages, seen = {name.partition(".")[0] for name in waiting}, set[str]()
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        file = _source_of(name)
        if file is None or not (name.partition(".")[0] in packages or is_local(str(file))):
            continue
        digest, imported = _read(file.read_bytes(), name if file.name == "__init__.py" else name.rpartition(".")[0])
        sources[name] = file, digest
        waiting += imported
    return dict(sorted(sources.items()))


def code_digests(modules: Iterable[str]) -> dict[str, str]:
    """The SHA-256 of these modules and of their imports. Comments, docstrings and layout do not count."""
    return {name: digest for name, (_, digest) in _sources(modules).items()}


def local_sources(modules: Iterable[str]) -> dict[str, bytes]:
    """The text of those of them that are the user's own, and so are not installed on a worker."""
    files = {name: file for name, (file, _) in _sources(modules).items() if is_local(str(file))}
    return {name: file.read_bytes() for name, file in files.items() if name != "__main__"}
