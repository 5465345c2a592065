"""A run's fingerprint, which grows as its probed contexts are solved."""

import json
from collections.abc import Iterable

from gdro_dist.calibration.fingerprint import Probe, Probes
from gdro_dist.core.files import opened_tensor_file, tensor_file
from gdro_dist.runs.store import RUN_FORMAT, Store

_NAME, _HEADER = "fingerprint.safetensors", "gdro_dist_fingerprint"
_DAMAGED = "is damaged, so nothing shows that the model and the problem are unchanged. If they are, delete it."


class FingerprintFile:
    def __init__(self, store: Store, probed: frozenset[int]) -> None:
        """`probed` are the ids of all the contexts that it is to hold."""
        self.store, self.probed, self.probes = store, probed, dict[str, Probe]()
        self.devices: set[str] = set()  # that drew them. On another, a model's own noise is other noise
        if (content := store.read(_NAME)) is None:
            return
        with opened_tensor_file(content, f"{store.location}/{_NAME}", _HEADER, RUN_FORMAT, _DAMAGED) as opened:
            self.devices = set(opened[0]["devices"])
            for name, tensor in opened[1].items():
                context, part = name.split("/")
                self.probes.setdefault(context, {})[part] = tensor

    def lacking(self) -> frozenset[int]:
        return self.probed - set(map(int, self.probes))

    def add(self, probes: Probes, devices: Iterable[str]) -> None:
        self.probes |= probes
        self.devices.update(devices)
        tensors = {f"{key}/{part}": tensor for key, probe in self.probes.items() for part, tensor in probe.items()}
        header = json.dumps({"format_version": RUN_FORMAT, "devices": sorted(self.devices)})
        self.store.write(_NAME, tensor_file(tensors, _HEADER, header))
