"""A device that computes on the CPU and is stricter than any real one.

Like Apple's MPS it has no float64, unless STAND_IN=cuda is set. It counts waits and the bytes sent to it. It refuses an
operation that mixes its tensors with the host's, even as indexes, and a read by NumPy that was not asked for. `python
stand_in.py SCRIPT ...` runs a script or `-m torch_tlamm` with Lightning picking this device by itself. A device cannot
be unregistered, so tests use it in a process of its own.
"""

import atexit
import os
import runpy
import sys

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

aten = torch.ops.aten
HAS_FLOAT64 = os.environ.get("STAND_IN") == "cuda"
WAITING = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)


class Nccl:
    """Stands for `torch.distributed`, with a second rank that holds the same values. It takes no host tensors."""

    calls = 0

    def is_available(self):
        return True

    is_initialized = is_available

    def get_backend(self):
        return "nccl"

    def get_world_size(self, group=None):
        return 2

    def get_rank(self, group=None):
        return 0

    def all_gather_object(self, items, item, group=None):
        Nccl.calls += 1
        items[:] = [item] * 2

    def all_gather(self, parts, values):
        for part in parts:
            part.copy_(self._accepted(values))

    def all_reduce(self, values):
        self._accepted(values).mul_(2)

    def _accepted(self, values):
        Nccl.calls += 1
        if not isinstance(values, OnDevice):
            raise RuntimeError("The stand-in device's collectives take no host tensors.")
        return values


class Backend(_DummyBackendModule):
    Nccl = Nccl
    operations = waits = bytes_sent = 0

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


_setup_privateuseone_for_python_backend("strict", Backend())
DEVICE = torch.device("strict", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not HAS_FLOAT64:
            raise TypeError("The stand-in device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):  # a view of an ordinary tensor is ordinary in any mode
            tensor = cls._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read the stand-in device. Move the tensor to the host first.")
        Backend.waits += 1
        return self.held.numpy(force=True).copy()

    def tolist(self):
        Backend.waits += 1
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        result = run(operation, *args, **(kwargs or {}))
        leaves = isinstance(result, torch.Tensor) and not isinstance(result, OnDevice)
        if (operation.is_view and not leaves) or torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs or {}, result)
        return result


def run(operation, *args, **kwargs):
    Backend.operations += 1
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    if operation is aten._copy_from.default:
        return run(aten.copy_.default, args[1], args[0])
    if operation is not aten.copy_.default and any(not isinstance(each, OnDevice) and each.ndim for each in tensors):
        raise RuntimeError(f"{operation} mixes the stand-in device's tensors with the host's.")
    leaves = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
    Backend.waits += leaves or operation in WAITING
    if operation is aten.copy_.default and not isinstance(args[1], OnDevice):
        Backend.bytes_sent += args[1].nbytes
    if operation in (aten.mm.default, aten.mv.default, aten.addmm.default) and not args[0].is_floating_point():
        raise RuntimeError("The stand-in device has no products of integers.")
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    given = {id(getattr(each, "held", each)): each for each in tensors}
    args, kwargs = tree_map_only(OnDevice, lambda each: each.held, (args, kwargs))
    result = operation(*args, **kwargs)

    def wrap(values):
        in_place = id(values) in given and not operation.is_view
        return given[id(values)] if in_place else OnDevice(values)

    return result if leaves else tree_map_only(torch.Tensor, wrap, result)


LIBRARY = torch.library.Library("aten", "IMPL")
FACTORIES = (aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.eye.default)
for each in (*FACTORIES, aten._copy_from.default):
    LIBRARY.impl(each, lambda *args, operation=each, **kwargs: run(operation, *args, **kwargs), "PrivateUse1")


def gru(inputs, hidden, weights, *settings):
    """torch would call a fused cell that only real devices have."""
    if not all(isinstance(each, OnDevice) for each in (inputs, hidden, *weights)):
        raise RuntimeError("gru mixes the stand-in device's tensors with the host's.")
    results = torch.gru(inputs.cpu(), hidden.cpu(), [each.cpu() for each in weights], *settings)
    return tuple(each.to(DEVICE) for each in results)


LIBRARY.impl(aten.gru.input, gru, "AutogradPrivateUse1")


def offer_to_lightning(namespace):
    def choose(connector):
        return namespace.strategies.SingleDeviceStrategy(DEVICE)

    namespace.trainer.connectors.accelerator_connector._AcceleratorConnector._choose_strategy = choose
    namespace.accelerators.CPUAccelerator.setup_device = lambda accelerator, device: None


if __name__ == "__main__":
    import lightning.pytorch
    import pytorch_lightning

    offer_to_lightning(lightning.pytorch)
    offer_to_lightning(pytorch_lightning)
    torch.autograd.set_multithreading_enabled(False)
    atexit.register(lambda: print(f"\n{Backend.operations} operations on the stand-in device"))
    if sys.argv[1] == "-m":
        sys.argv = sys.argv[2:]
        runpy.run_module(sys.argv[0], run_name="__main__")
    else:
        sys.argv = sys.argv[1:]
        sys.path.insert(0, sys.argv[0].rpartition("/")[0])
        runpy.run_path(sys.argv[0], run_name="__main__")
