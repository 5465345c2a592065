"""A policy's ledger: a row for each decision, in the order that they were first made, with its outcome so far.

It holds facts, and what the present model makes of them. All that a policy learns is a function of these rows.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gdro_dist.calibration.tracking import QUANTILES
from gdro_dist.core.errors import InputError

MOST_ROWS = 5_000_000
_SAME = 1e-6  # an outcome may come once in single precision and once in double


def row_type(size: int, decision_shape: Sequence[int]) -> np.dtype:
    """For outcomes of `size` numbers."""
    facts = [
        ("digest", "<u8"),  # of the context; 0 if it is not known
        ("call", "<i8"),  # the number of the call that made the decision
        ("decisions", "<f8", (2, *decision_shape)),  # the policy's, and the frozen model's own
        ("ceiling", "<f8"),  # as it was given
        ("outcome", "<f8", (size,)),  # NaN where it has not come
        ("costs", "<f8", (2,)),  # of both decisions, once the outcome is whole
    ]
    readings = [
        ("stray", "<i8"),  # the context's number that lay far outside the calibration's, or −1
        ("center", "<f8", (size,)),  # of the frozen model's cloud
        ("spread", "<f8", (size,)),
        ("quantiles", "<f4", (QUANTILES, size)),  # of that cloud, standardised
        ("moments", "<f8", (3,)),  # the loss's mean and spread, and the radius, which a ceiling is made from
        ("scored_cost", "<f8"),  # of the decision that those are for, which after a new calibration is a replayed one
    ]
    return np.dtype(facts + readings)  # type: ignore[operator]


def blank_rows(count: int, size: int, decision_shape: Sequence[int]) -> np.ndarray:
    rows = np.zeros(count, row_type(size, decision_shape))
    for name in rows.dtype.names or ():
        if rows[name].dtype.kind == "f":
            rows[name] = np.nan
    rows["stray"] = -1
    return rows


def errors_in(rows: Any) -> np.ndarray:
    """The outcomes in the frozen model's standard deviations."""
    return (rows["outcome"] - rows["center"]) / rows["spread"]


def is_same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=_SAME, atol=0)


class Observed(NamedTuple):
    """How many of a call's outcomes added something, were all known already, or replaced other values."""

    new: int
    repeated: int
    corrected: int


@dataclass
class Ledger:
    keys: list[str] = field(default_factory=list)
    contexts: list[str] = field(default_factory=list)  # as text; empty if it is not known
    earlier: list[str] = field(default_factory=list)  # the keys that release 0.4.0 learnt from, and kept no facts of
    outcome_shape: list[int] = field(default_factory=list)
    is_double: bool = False  # the precision that the decisions were made in
    _buffer: np.ndarray = field(default_factory=lambda: blank_rows(0, 0, ()))  # `rows`, and room for more

    def __post_init__(self) -> None:
        self.places = {key: place for place, key in enumerate(self.keys)}
        self._earlier = set(self.earlier)

    @property
    def rows(self) -> np.ndarray:
        return self._buffer[: len(self.keys)]

    def is_earlier(self, key: str) -> bool:
        return key in self._earlier

    def is_whole(self, key: str) -> bool:
        if key not in self.places:
            return self.is_earlier(key)
        return not np.isnan(self.rows["outcome"][self.places[key]]).any()

    def has_outcome(self, key: str) -> bool:
        if key not in self.places:
            return self.is_earlier(key)
        return not np.isnan(self.rows["outcome"][self.places[key]]).all()

    def has_other_context(self, key: str, digest: int) -> bool:
        return key in self.places and int(self.rows["digest"][self.places[key]]) not in (0, digest)

    def put(self, key: str, context: str, row: Any) -> None:
        """Add a decision, or replace one that has no outcome yet."""
        if self.keys and row.dtype != self._buffer.dtype:
            raise InputError("The policy's earlier decisions or outcomes have another size. Use a new file for it.")
        if key not in self.places:
            self._make_room(row.dtype)
            self.places[key] = len(self.keys)
            self.keys.append(key)
            self.contexts.append(context)
        self.rows[self.places[key]], self.contexts[self.places[key]] = row, context

    def _make_room(self, dtype: np.dtype) -> None:
        if len(self.keys) >= MOST_ROWS:
            raise InputError(f"A policy keeps at most {MOST_ROWS:,} decisions. Calibrate again, into a new file.")
        if len(self.keys) == len(self._buffer):
            grown = np.zeros(len(self.keys) * 9 // 8 + 16, dtype)
            if self.keys:
                grown[: len(self.keys)] = self.rows
            self._buffer = grown

    def merged_outcome(self, key: str, given: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The outcome with these parts of it, and the field of `Observed` that they count for."""
        known = self.rows["outcome"][self.places[key]]
        differs = ~np.isnan(given) & ~is_same(given, known)
        if not differs.any():
            return known, None if np.isnan(given).all() else "repeated"
        return np.where(differs, given, known), "new" if np.isnan(known[differs]).all() else "corrected"

    def state(self) -> dict[str, Any]:
        """As plain data and arrays."""
        texts = json.dumps([self.keys, self.earlier]) + "\n" + "\n".join(self.contexts)
        return {
            "texts": np.frombuffer(bytearray(texts.encode()), np.uint8),
            "rows": self.rows.view(np.uint8),
            "size": self.rows["outcome"].shape[1],
            "decision_shape": self.rows["decisions"].shape[2:],
            "outcome_shape": self.outcome_shape,
            "is_double": self.is_double,
        }

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Ledger":
        names, *contexts = state["texts"].tobytes().decode().split("\n")
        keys, earlier = json.loads(names)
        rows = np.frombuffer(state["rows"], row_type(state["size"], state["decision_shape"])).copy()
        return cls(keys, contexts[: len(keys)], earlier, state["outcome_shape"], state["is_double"], rows)
