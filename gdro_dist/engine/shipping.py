"""A job or a model on its way to workers that share neither a disk nor a Python path with the driver."""

import importlib.abc
import importlib.util
import io
import pickle
import sys
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import torch
from ray import cloudpickle

_SHARED_BYTES = 2**20  # of a frozen weight, from which the processes of a node share one copy


class _ShippedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The user's own modules, for an import inside a function. Whatever a worker has installed comes first."""

    def __init__(self) -> None:
        self.sources: dict[str, bytes] = {}

    def update(self, sources: dict[str, bytes]) -> None:
        for name in [name for name, source in sources.items() if self.sources.get(name, source) != source]:
            if getattr(sys.modules.get(name), "__loader__", None) is self:
                del sys.modules[name]
        self.sources |= sources
        if self not in sys.meta_path:
            sys.meta_path.append(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        is_package = any(other.startswith(f"{name}.") for other in self.sources)
        is_shipped = is_package or name in self.sources
        return importlib.util.spec_from_loader(name, self, is_package=is_package) if is_shipped else None

    def exec_module(self, module: ModuleType) -> None:
        exec(compile(self.sources.get(module.__name__, b""), f"<shipped {module.__name__}>", "exec"), vars(module))


_shipped = _ShippedModules()


@dataclass(frozen=True)
class Parcel:
    """Ray's own arrays are read-only, which a user's model may not expect. So only frozen weights travel as those."""

    content: bytes
    weights: list[np.ndarray]
    sources: dict[str, bytes]

    @classmethod
    def of(cls, value: Any, sources: dict[str, bytes], is_frozen: bool = False) -> "Parcel":
        weights: dict[int, torch.Tensor] = {}

        class Packer(cloudpickle.CloudPickler):
            def persistent_id(self, part: Any) -> int | None:
                is_weight = is_frozen and type(part) is torch.nn.Parameter and not part.requires_grad
                is_array = is_weight and part.is_cpu and part.dtype in (torch.float32, torch.float64)
                if not is_array or part.nbytes < _SHARED_BYTES:
                    return None
                weights[id(part)] = part
                return list(weights).index(id(part))

        Packer(content := io.BytesIO(), protocol=4).dump(value)
        return cls(content.getvalue(), [weight.numpy() for weight in weights.values()], sources)

    def opened(self) -> Any:
        _shipped.update(self.sources)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            weights = [torch.nn.Parameter(torch.from_numpy(array), requires_grad=False) for array in self.weights]

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, place: int) -> torch.Tensor:
                return weights[place]

        return Unpacker(io.BytesIO(self.content)).load()
