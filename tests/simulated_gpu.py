"""A stand-in for a CUDA device, which computes on the CPU but has a GPU's rules.

- Tensors on the two devices cannot be mixed, and one on the GPU is not an array.
- A scatter adds in a new order every time.
- Each operation for which the host must wait is counted, and is an error within a graph's capture.
- A graph replays the same operations on the same memory, with no Python between them.
"""

import warnings
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchpart.backends import passes

CUDA, aten = torch.device("cuda", 0), torch.ops.aten
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "equal", "allclose"}
SHAPED_BY_VALUES = {"nonzero", "unique", "bincount", "masked_select", "cholesky", "linalg_cholesky", "linalg_inv"}
MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "__getitem__", "__setitem__", "index_put", "index_put_"}


def tensors(*trees):
    """PyTorch's own `tree_leaves` would take most of a test's time."""
    found = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, (tuple, list)):
            found += tensors(*tree)
        elif isinstance(tree, dict):
            found += tensors(*tree.values())
    return found


def is_on_gpu(tensor):
    return hasattr(tensor.untyped_storage(), "on_gpu")


def put_on_gpu(result, given):
    """All but the views of what was given."""
    old = {tensor.untyped_storage()._cdata for tensor in given}
    for tensor in tensors(result):
        if tensor.untyped_storage()._cdata not in old:
            tensor.untyped_storage().on_gpu = True


class Rules(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if function == Tensor.device.__get__:
            return CUDA if is_on_gpu(args[0]) else function(*args)
        if function is torch.device:
            return function(*args, **kwargs)
        given = tensors(args, kwargs)
        on_gpu = [tensor for tensor in given if is_on_gpu(tensor)]
        if name in ("to", "cpu"):
            return self._moved(*args, **({"device": "cpu"} if name == "cpu" else kwargs))
        goes_to_gpu = bool(on_gpu)
        if kwargs.get("device") is not None:
            goes_to_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        if goes_to_gpu and name in ("tensor", "as_tensor", "new_tensor"):
            self.gpu.wait()
            return self._moved(function(*args, **kwargs), CUDA)
        if on_gpu:
            self._check(name, args, given)
        result = function(*args, **kwargs)
        if goes_to_gpu:
            put_on_gpu(result, given)
        elif on_gpu:
            vars(result.untyped_storage()).pop("on_gpu", None)
        return result

    def _check(self, name, args, given):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy")
        is_mixed = any(tensor.ndim and not is_on_gpu(tensor) for tensor in given)
        indices = tree_leaves(args[1]) if name in ("__getitem__", "__setitem__", "index_put", "index_put_") else []
        if (is_mixed and name not in MAY_MIX) or (any(map(is_on_gpu, tensors(indices))) and not is_on_gpu(args[0])):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        is_masked = any(index.dtype == torch.bool or not index.ndim for index in tensors(indices))
        copies = (is_mixed and not name.endswith("_as")) or (indices and isinstance(args[1], list))
        if copies or is_masked or name in READS | SHAPED_BY_VALUES:
            self.gpu.wait()

    def _moved(self, tensor, *args, copy=False, **kwargs):
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], Tensor):
            device = CUDA if is_on_gpu(args[0]) else device
        crosses = device is not None and (device.type == "cuda") != is_on_gpu(tensor)
        result = tensor.to(dtype or tensor.dtype, copy=copy or crosses)
        if crosses:
            self.gpu.wait()
            put_on_gpu(result, []) if device.type == "cuda" else delattr(result.untyped_storage(), "on_gpu")
        return result


class Operations(TorchDispatchMode):
    """It also sees those of a backward pass."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.rng = gpu, np.random.default_rng(gpu.order)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, given = kwargs or {}, tensors(args, kwargs)
        on_gpu = any(map(is_on_gpu, given))
        run = self._shuffled(operation) if on_gpu else operation
        result = run(*args, **kwargs)
        if on_gpu:
            put_on_gpu(result, given)
        if self.gpu.tape is not None and not operation.is_view and "unsafe_view" not in str(operation):
            self.gpu.tape.append((run, args, kwargs, result))
        return result

    def _shuffled(self, operation):
        def shuffled(table, axis, index, values, **kwargs):
            order = torch.from_numpy(self.rng.permutation(index.shape[axis if index.ndim > 1 else 0]))
            index = index.index_select(axis if index.ndim > 1 else 0, order)
            return operation(table, axis, index, values.index_select(axis, order), **kwargs)

        adds = aten.scatter_add, aten.scatter_add_, aten.index_add, aten.index_add_
        return shuffled if operation.overloadpacket in adds else operation


class Graph:
    def __init__(self, gpu):
        self.gpu, self.steps, self.is_done = gpu, [], True

    def register_generator_state(self, generator):
        pass

    def replay(self):
        """Recording did the work once."""
        self.gpu.replays += 1
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            for run, args, kwargs, result in () if self.is_done else self.steps:
                for old, new in zip(tensors(result), tensors(run(*args, **kwargs)), strict=True):
                    if old is not new:
                        old.copy_(new)
        self.is_done = False


class SimulatedGpu:
    """With `fused`, the passes are the Triton kernels, in the interpreter. `order` seeds that of the scatters."""

    def __init__(self, monkeypatch, fused=False, order=0):
        self.monkeypatch, self.fused, self.order = monkeypatch, fused, order
        self.waits, self.replays, self.launches, self.tape, self.debug_mode = 0, 0, 0, None, 0

    def wait(self):
        self.waits += 1
        if self.tape is not None:
            raise RuntimeError("operation not permitted when stream is capturing")
        if self.debug_mode:
            warnings.warn("called a synchronizing CUDA operation", stacklevel=4)

    @contextmanager
    def running(self):
        class Generator(torch.Generator):
            def __new__(cls, device="cpu"):
                return super().__new__(cls)

        cuda = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "get_device_name": lambda device: "Simulated GPU",
            "get_device_properties": lambda device: SimpleNamespace(total_memory=2**33),
            "mem_get_info": lambda device: (2**33, 2**33),
            "get_sync_debug_mode": lambda: self.debug_mode,
            "set_sync_debug_mode": lambda mode: setattr(self, "debug_mode", mode),
            "CUDAGraph": lambda: Graph(self),
            "graph": self._capturing,
            **dict.fromkeys(["device", "stream", "Stream", "current_stream", "graph_pool_handle"], nullcontext),
        }
        with self.monkeypatch.context() as patch:
            patch.setattr(torch, "Generator", Generator)
            for name, value in cuda.items():
                patch.setattr(torch.cuda, name, value)
            if self.fused:
                patch.setattr("triton.runtime.interpreter.InterpretedFunction.__getitem__", self._launcher())
            else:
                patch.setattr(passes, "_gpu_twins", lambda: passes.PLAIN)
            with Rules(self), Operations(self):
                yield self

    @contextmanager
    def _capturing(self, graph, **options):
        self.tape = graph.steps
        try:
            yield
        finally:
            self.tape = None

    def _launcher(self):
        from triton.runtime.interpreter import InterpretedFunction

        interpreted = InterpretedFunction.__getitem__

        def launcher(function, grid):
            def launch(*args, **kwargs):
                self.launches += 1
                assert all(map(is_on_gpu, tensors(args)))
                if self.tape is not None:
                    self.tape.append((interpreted(function, grid), args, kwargs, None))
                with torch._C.DisableTorchFunction(), _disable_current_modes():
                    interpreted(function, grid)(*args, **kwargs)

            return launch

        return launcher
