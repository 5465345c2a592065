"""A policy's file: its method, its ledger, what it has learnt from that, and a fingerprint of its model and problem.

It is one safetensors file with a revision and a checksum. Nothing in it is executed.
"""

import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.calibration.ceilings import AdaptiveCeiling
from gdro_dist.calibration.context_records import ContextRange
from gdro_dist.calibration.fingerprint import Fingerprint
from gdro_dist.calibration.health import DriftAlarm
from gdro_dist.calibration.learning import Learning, Learnt
from gdro_dist.calibration.ledger import Ledger, blank_rows
from gdro_dist.calibration.tracking import Tracker
from gdro_dist.core.errors import InputError
from gdro_dist.core.files import opened_tensor_file, tensor_file

POLICY_FORMAT = 2
_HEADER = "gdro_dist_policy"
_DAMAGED = "is damaged, or not a saved Policy. Check the path."


def _parts(state: dict[str, Any]) -> tuple[str, dict[str, Tensor]]:
    """Of nested dicts and lists: JSON, and the tensors and arrays that it refers to."""
    tensors: dict[str, Tensor] = {}

    def stored(value: Any) -> Any:
        if not isinstance(value, Tensor | np.ndarray):
            return value.item()
        tensors[name := str(len(tensors))] = value if isinstance(value, Tensor) else torch.tensor(value)
        return {"$tensor" if isinstance(value, Tensor) else "$array": name}

    return json.dumps(state, default=stored), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> int:
    checksum = zlib.crc32(text.encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].contiguous().flatten().view(torch.uint8).numpy().data, checksum)
    return checksum


@dataclass
class PolicyState:
    """All of a policy but its code."""

    method: dict[str, Any]  # as `method_state` gives it
    seed: int
    has_model: bool
    learning: Learning
    ledger: Ledger
    fingerprint: Fingerprint | None = None
    context_range: ContextRange | None = None
    earlier_health: list[list[float]] | None = None  # of the ledger's `earlier` outcomes, as `health` reads them
    models_before: int = 0  # how often the ledger has been replayed for another model or calibration
    revision: int = 0
    format_version: int = POLICY_FORMAT

    def calibration(self) -> int:
        """A number that two policies share just if they would learn the same from the same ledger."""
        settings = {"method": self.method, "seed": self.seed, "start": self.learning.start.state()}
        return _checksum(*_parts(settings))

    def to_bytes(self) -> bytes:
        state = vars(self) | {"format_version": POLICY_FORMAT, "ledger": self.ledger.state()}
        state["learning"] = {name: learnt.state() for name, learnt in vars(self.learning).items()}
        state |= {name: state[name] and vars(state[name]) for name in ("fingerprint", "context_range")}
        text, tensors = _parts(state)
        header = {"format_version": POLICY_FORMAT, "revision": self.revision, "checksum": _checksum(text, tensors)}
        return tensor_file(tensors, _HEADER, json.dumps(header | {"state": text}))

    @classmethod
    def from_bytes(cls, content: bytes, source: str) -> "PolicyState":
        def restored(value: dict[str, Any]) -> Any:
            if "$array" in value:
                return tensors[value["$array"]].numpy()
            return tensors[value["$tensor"]] if "$tensor" in value else value

        with opened_tensor_file(content, source, _HEADER, POLICY_FORMAT, _DAMAGED) as (header, tensors):
            if header["format_version"] == 1:
                return _of_format_1(json.loads(json.dumps(header), object_hook=restored))
            if _checksum(header["state"], tensors) != header["checksum"]:
                raise InputError(f"{source} is damaged: it does not match its checksum. Restore it from a copy.")
            state = json.loads(header["state"], object_hook=restored)
            state["learning"] = Learning(**{name: Learnt.of(part) for name, part in state["learning"].items()})
            state["fingerprint"] = state["fingerprint"] and Fingerprint(**state["fingerprint"])
            state["context_range"] = state["context_range"] and ContextRange(**state["context_range"])
            return cls(**state | {"ledger": Ledger.of(state["ledger"])})


def _of_format_1(saved: dict[str, Any]) -> PolicyState:
    """It kept what it had learnt, but not from what. So the ledger starts there, with the decisions that were open."""
    old = saved["alarm"]
    past = np.array(old["errors"], np.float32).reshape(-1, 3)
    alarm = DriftAlarm(past, old["sums"], old["cause"], since=old["since"])
    start = Learnt(saved["tracker"] and Tracker(**saved["tracker"]), AdaptiveCeiling(**saved["ceiling"]), alarm)
    fingerprint = saved["fingerprint"] and Fingerprint.of_format_1(**saved["fingerprint"])

    ledger = Ledger(earlier=list(saved["closed"]))
    for key, waiting in saved["open"].items():
        (mean, unit, threshold, group), decisions = waiting["promise"], waiting["decisions"]
        row = blank_rows(1, len(waiting["outcome"]), decisions.shape[1:])[0]
        row["decisions"], row["outcome"], row["ceiling"] = decisions, waiting["outcome"], mean + threshold * unit
        row["moments"] = mean, unit, [*start.ceiling.edges, np.finfo(np.float32).max][group]
        ledger.put(key, "", row)
        ledger.is_double = decisions.dtype == torch.float64
        ledger.outcome_shape = list(fingerprint.probes["first"]["model"].shape[2:]) if fingerprint else [-1]
    method = {"method": saved["method"], "radius": saved["radius"]}
    parts = Learning.after(start), ledger, fingerprint, None, saved["recent"]
    return PolicyState(method, saved["seed"], saved["has_model"], *parts, format_version=1)
