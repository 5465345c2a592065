"""A torch device for machines without a GPU. Importing this registers it for the whole process.

Its tensors keep their numbers on the host. As on CUDA, they refuse to meet host tensors, to become NumPy arrays
and to be pickled, and `waits` counts the operations at which the host would have to wait for the device.
"""

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "second"
_setup_privateuseone_for_python_backend(NAME)
torch.autograd.set_multithreading_enabled(False)  # the backend has no thread of its own for backward passes
waits = [0]
_TRANSFERS = ("_to_copy", "copy_")
_READS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors", "_unique2")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset(), "dtype": numbers.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, numbers.shape, device=f"{NAME}:0", **layout)
        tensor.numbers = numbers
        return tensor

    def __repr__(self):
        return f"Remote({self.numbers!r})"

    def tolist(self):
        waits[0] += 1
        return self.numbers.tolist()

    def __reduce_ex__(self, _):
        raise RuntimeError("A tensor on the device was pickled, and a process without one could not load it.")

    def __deepcopy__(self, _):
        twin = Remote(self.numbers.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        keywords, name = keywords or {}, function.overloadpacket.__name__
        picks = name.strip("_") in ("index", "index_put", "index_put_impl") and isinstance(arguments[0], Remote)
        operands = pytree.tree_leaves(((arguments[0], *arguments[2:]) if picks else arguments, keywords))
        on_host = [each for each in operands if isinstance(each, torch.Tensor) and not isinstance(each, Remote)]
        into_host = function._schema.is_mutable and not isinstance(keywords.get("out", arguments[0]), Remote)
        if name not in _TRANSFERS and (into_host or any(each.ndim > 0 for each in on_host)):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got {NAME}:0 and cpu")
        into_host |= torch.device(keywords.get("device") or NAME).type == "cpu"
        sized_by_data = picks and any(
            each.is_cpu or each.dtype == torch.bool for each in arguments[1] if each is not None
        )
        waits[0] += name in _READS or into_host or sized_by_data or (name in _TRANSFERS and bool(on_host))
        own, named = pytree.tree_map_only(Remote, lambda each: each.numbers, (arguments, keywords))
        result = function(*own, **{key: "cpu" if key == "device" else value for key, value in named.items()})
        if into_host:
            return result
        return return_and_correct_aliasing(
            function, arguments, keywords, pytree.tree_map_only(torch.Tensor, Remote, result)
        )


def _made_on_the_host(factory):
    return lambda *arguments, **keywords: Remote(factory(*arguments, **{**keywords, "device": "cpu"}))


def _upload(source, destination, non_blocking=False):
    waits[0] += 1
    destination.numbers.copy_(source)
    return destination


def _fused_lstm_cell(from_input, from_state, cell, input_bias=None, state_bias=None):
    """torch expects this kernel of every device but the CPU."""
    gates = from_input + from_state + (0 if input_bias is None else input_bias + state_bias)
    written, kept, content, shown = gates.tensor_split(4, dim=1)
    cell = torch.addcmul(cell * torch.sigmoid(kept), torch.sigmoid(written), torch.tanh(content))
    return torch.tanh(cell) * torch.sigmoid(shown), cell, gates


_kernels = torch.library.Library("aten", "IMPL")
_aten = torch.ops.aten
for _factory in (_aten.empty_strided.default, _aten.empty.memory_format, _aten.arange.start_step, _aten.arange.default):
    _kernels.impl(_factory, _made_on_the_host(_factory), "PrivateUse1")
_kernels.impl("_copy_from", _upload, "PrivateUse1")
_kernels.impl("_thnn_fused_lstm_cell", _fused_lstm_cell, "AutogradPrivateUse1")
_kernels.impl("_thnn_fused_lstm_cell", _fused_lstm_cell, "CPU")
