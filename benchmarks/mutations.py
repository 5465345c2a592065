"""How many wrong lines the tests catch: seeded one-line mutations of the numerical core and the pool.

    pytest -n 2 --dist loadgroup -m "not slow" --cov gdro_dist --cov-context test --junitxml times.xml
    python -m benchmarks.mutations --seed 0

Each mutation is made in a copy of the checkout. The tests that ran its line are then run, the quickest first, until one
fails, hangs, or `--seconds` of them have passed. A survivor may be a gap in the tests, or may change no behaviour.
"""

import argparse
import ast
import contextlib
import importlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import coverage
import pytest

TARGETS = ["transport/*.py", "solver/**/*.py", "adversaries/*.py", "calibration/*.py", "engine/pool.py"]
OPERATORS: dict[Any, Any] = {ast.Add: ast.Sub, ast.Mult: ast.Div, ast.BitAnd: ast.BitOr, ast.And: ast.Or}
OPERATORS |= {ast.Lt: ast.GtE, ast.Gt: ast.LtE, ast.Eq: ast.NotEq, ast.Is: ast.IsNot, ast.In: ast.NotIn}
OPERATORS |= {second: first for first, second in OPERATORS.items()}
NAMES = {"min": "max", "amin": "amax", "argmin": "argmax", "minimum": "maximum", "any": "all", "sum": "mean"}
NAMES |= {second: first for first, second in NAMES.items()}
SLOW_IMPORTS = [
    "torch",
    "torch._dynamo",
    "scipy.stats",
    "scipy.optimize",
    "pandas",
    "cvxpy",
    "ot",
    "optuna",
    "hypothesis",
]
FIRST_SECONDS = 3.0  # of tests, which are run apart, since collecting all the others takes longer than they do


@dataclass(frozen=True)
class Mutation:
    path: Path
    node: Any
    replacement: str

    def applied(self) -> bytes:
        lines, node = self.path.read_bytes().splitlines(keepends=True), self.node
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
        return before + self.replacement.encode() + after

    def __str__(self) -> str:
        return f"{self.path}:{self.node.lineno}: {ast.unparse(self.node)[:90]}  ->  {self.replacement[:90]}"


def nodes_that_run(node: ast.AST) -> Iterator[ast.AST]:
    """Without annotations and aliases of types, decorators and assertions."""
    is_alias = isinstance(node, ast.Assign) and ast.unparse(node.value).startswith(("Callable[", "dict[", "tuple["))
    if not (is_alias or isinstance(node, ast.Assert)):
        yield node
        for name, value in ast.iter_fields(node):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST) and name not in ("annotation", "returns", "decorator_list"):
                    yield from nodes_that_run(child)


def replacement_for(node: Any) -> str | None:
    twin: Any = type(node)(**dict(ast.iter_fields(node)))
    match node:
        case ast.BinOp(op=operator) | ast.BoolOp(op=operator) | ast.AugAssign(op=operator) if (
            type(operator) in OPERATORS
        ):
            twin.op = OPERATORS[type(operator)]()
        case ast.Compare(ops=[operator, *others]):
            twin.ops = [OPERATORS[type(operator)](), *others]
        case ast.UnaryOp(operand=operand):
            twin = operand
        case ast.Constant(value=bool(flag)):
            twin.value = not flag
        case ast.Constant(value=int(number) | float(number)):
            twin.value = number + 1 if number in (0, 1) else 2 * number
        case ast.Attribute(attr=name) if name in NAMES:
            twin.attr = NAMES[name]
        case ast.Name(id=name) if name in ("min", "max", "any", "all"):
            twin.id = NAMES[name]
        case ast.Expr(value=ast.Call()):
            return "pass"
        case _:
            return None
    text = ast.unparse(ast.fix_missing_locations(twin))
    return text if isinstance(node, ast.stmt) else f"({text})"


def all_mutations() -> list[Mutation]:
    paths = sorted(path for pattern in TARGETS for path in Path("gdro_dist").glob(pattern))
    nodes = ((path, node) for path in paths for node in nodes_that_run(ast.parse(path.read_bytes())))
    return [Mutation(path, node, text) for path, node in nodes if (text := replacement_for(node))]


def seconds_by_test(report: str) -> dict[str, float]:
    cases = ElementTree.parse(report).iter("testcase")
    timed = {f"{case.attrib['classname'].replace('.', '/')}.py::{case.attrib['name']}": case for case in cases}
    return {test.removesuffix("@ray"): float(case.attrib["time"]) for test, case in timed.items()}


def tests_through(mutation: Mutation, measured: coverage.CoverageData) -> set[str]:
    """A line that runs on import, as a constant's does, is reached by every test that enters its file."""
    file = next(name for name in measured.measured_files() if name.endswith(f"/{mutation.path}"))
    by_line = measured.contexts_by_lineno(file)
    contexts = set(by_line.get(mutation.node.lineno, ()))
    if "" in contexts or not contexts:
        contexts = set().union(*by_line.values())
    return {context.rpartition("|")[0].removesuffix("@ray") for context in contexts}


class InOrder:
    def __init__(self, tests: list[str]) -> None:
        self.places = {test: place for place, test in enumerate(tests)}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = sorted((item for item in items if item.nodeid in self.places), key=lambda i: self.places[i.nodeid])

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            Path("caught_by").write_text(report.nodeid)


def run_tests(tests: list[str], checkout: Path) -> None:
    os.setsid()
    os.chdir(checkout)
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    files = sorted({test.partition("::")[0] for test in tests})
    os._exit(pytest.main(["-x", "--tb=no", "-p", "no:cacheprovider", *files], [InOrder(tests)]))


def catcher(tests: list[str], seconds: float, checkout: Path) -> str | None:
    """What caught the mutation, if anything did."""
    (note := checkout / "caught_by").write_text("the import")
    (process := multiprocessing.get_context("fork").Process(target=run_tests, args=(tests, checkout))).start()
    process.join(60 + 3 * seconds)
    ending = process.exitcode
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid or 0, signal.SIGKILL)  # with any Ray that it started
    return "a hang" if ending is None else note.read_text() if ending else None


def verdict(mutation: Mutation, times: dict[str, float], limit: float, checkout: Path) -> str | None:
    stages: tuple[list[str], ...] = ([], [])
    spent = 0.0
    for test in sorted(times, key=lambda test: (times[test], test)):
        if (spent := spent + times[test]) <= limit or not stages[0]:
            stages[spent > FIRST_SECONDS and bool(stages[0])].append(test)
    (checkout / mutation.path).write_bytes(mutation.applied())
    catchers = (catcher(tests, sum(map(times.__getitem__, tests)), checkout) for tests in stages if tests)
    first = next(filter(None, catchers), None)
    shutil.copy(mutation.path, checkout / mutation.path)
    return first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=90.0)
    parser.add_argument("--times", default="times.xml")
    parser.add_argument("--without", default="\0", help="leave out the tests whose names hold this")
    parser.add_argument("--share", type=int, nargs=2, default=[0, 1], help="K N: every Nth mutation, from the Kth")
    arguments = parser.parse_args()
    (measured := coverage.CoverageData()).read()
    times = {test: time for test, time in seconds_by_test(arguments.times).items() if arguments.without not in test}
    chosen = random.Random(arguments.seed).sample(all_mutations(), arguments.count)
    chosen, caught = chosen[arguments.share[0] :: arguments.share[1]], 0
    for name in SLOW_IMPORTS:
        importlib.import_module(name)
    with tempfile.TemporaryDirectory() as scratch:
        ignored = shutil.ignore_patterns(".*", "site", "__pycache__")
        checkout = Path(shutil.copytree(".", Path(scratch, "checkout"), ignore=ignored))
        for mutation in chosen:
            reaching = {test: times[test] for test in tests_through(mutation, measured) & times.keys()}
            by = verdict(mutation, reaching, arguments.seconds, checkout)
            caught += by is not None
            print(f"caught    {mutation}  by {by}" if by else f"SURVIVED  {mutation}", flush=True)
    print(f"The tests caught {caught} of {len(chosen)}.")


if __name__ == "__main__":
    main()
