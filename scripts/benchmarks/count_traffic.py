"""Counts the operations in a GPU's sweep, and the bytes that they read and write, outside the fused kernels.

    python -m scripts.benchmarks.count_traffic configs/fisan_multivariate.toml --chains 128

It needs no GPU, since it runs on PyTorch's `meta` device. The figures are averages over the sweep's period.
"""

import argparse
import math
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpart as tp
from torchpart.models.bound import bind
from torchpart.moves.sampler import Phase
from torchpart.ops.placement import Placement


class Traffic(TorchDispatchMode):
    def __init__(self, sweeps: int) -> None:
        super().__init__()
        self.share = 1 / sweeps
        self.operations = 0.0
        self.by_operation: Counter[str] = Counter()

    @property
    def bytes(self) -> float:
        return self.by_operation.total()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view and not any(word in str(operation) for word in ("empty", "unsafe_view")):
            read = [] if "new_" in str(operation) or "_like" in str(operation) else [args, kwargs]
            size = sum(_bytes(leaf) for leaf in tree_leaves([read, result]) if isinstance(leaf, Tensor))
            self.operations += self.share
            self.by_operation[str(operation)] += round(self.share * size)
        return result


def _bytes(tensor: Tensor) -> int:
    """An expanded axis takes no memory."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return tensor.element_size() * math.prod(sizes)


@torch.no_grad()
def traffic_of_a_sweep(model: Any, data: Any, chains: int) -> Traffic:
    """`model` is resolved."""
    sampler, rng = bind(model, data).sampler("tensor", Placement(torch.device("meta"))), tp.Rng(0, device="meta")
    state = sampler.sweep(sampler.start(chains, rng), rng, Phase(0))
    with Traffic(sampler.period) as traffic:
        for sweep in range(sampler.period):
            state = sampler.sweep(state, rng, Phase(sweep))
    return traffic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--chains", type=int, default=128)
    arguments = parser.parse_args()
    config = tp.read_config(arguments.config)
    traffic = traffic_of_a_sweep(bind(config.model, config.data).resolved().model, config.data, arguments.chains)
    print(f"{traffic.operations:,.0f} operations, {traffic.bytes / 1e9:.2f} GB")
    for name, size in traffic.by_operation.most_common(5):
        print(f"  {name}: {size / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
