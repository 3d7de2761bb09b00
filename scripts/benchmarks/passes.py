"""Times each fused pass beside the plain one, and beside the least time that its arithmetic could take.

    python -m scripts.benchmarks.passes --rows 19315 --batch 128

The floor counts an exponential or a logarithm as 20 multiply-adds in float64 and 4 in float32, done at `--tflops`.
`--tile-cells`, `--most-atoms` and `--programs` try other tiles.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch

from torchpart.backends import cuda, passes
from torchpart.backends.cuda import layout
from torchpart.inference.device import facts_of
from torchpart.ops.mixture import Choices, Sides
from torchpart.ops.placement import Placement, full_precision
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows

TRANSCENDENTAL = {"float64": 20, "float32": 4}


def seconds(work: Callable[[], Any], device: torch.device, repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return (time.perf_counter() - began) / repeats


def cases(shape: argparse.Namespace, dtype: torch.dtype) -> dict[str, tuple[tuple[Any, ...], int, int]]:
    """For each pass: its arguments, and its multiply-adds and its exponentials or logarithms for one row."""
    batch, atoms, clusters, width = shape.batch, shape.atoms, shape.clusters, shape.features
    rng, group = Rng(0, device=shape.device), torch.arange(shape.rows) * shape.groups // shape.rows
    rows = Rows(rng.normal((shape.rows, width)), group, lambda values: values, Placement(shape.device, dtype))
    coefficients, uniforms = rng.normal((batch, atoms, width)), rng.uniform((batch, shape.rows))
    of_groups, of_clusters = (rng.normal((batch, count, atoms)).log_softmax(2) for count in (shape.groups, clusters))
    log_pi = rng.normal((batch, 1, clusters)).log_softmax(2)
    labels, vector = (rng.integers(count, uniforms.shape) for count in (atoms, clusters))
    features, destination = rows.features(slice(None)).double(), rng.integers(atoms, (batch, atoms))
    choices = Choices(
        features.expand(batch, -1, -1), labels, vector, uniforms, coefficients, of_clusters.mT, destination
    )
    sides = Sides(*(coefficients.new_zeros(batch, atoms, *last) for last in ([width], [clusters], [])))
    return {
        "draw": ((rows, coefficients, of_groups, uniforms), atoms * width + width, atoms + 1),
        "expect": ((rows, coefficients, of_groups), 2 * atoms * width, atoms + 1),
        "group_evidence": ((rows, coefficients, of_clusters), atoms * (width + clusters), atoms + clusters),
        "expect_structured": (
            (rows, coefficients, log_pi, of_clusters),
            atoms * (2 * width + 3 * clusters),
            atoms + clusters,
        ),
        "switch": ((choices, sides), 2 * width, 2),
    }


@torch.no_grad()
@full_precision()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda")
    sizes = {"rows": 19_315, "groups": 154, "batch": 128, "atoms": 35, "clusters": 30, "features": 10, "repeats": 20}
    tiles = {"tile-cells": layout.TILE_CELLS, "most-atoms": layout.MOST_ATOMS, "programs": layout.PROGRAMS}
    for name, default in (sizes | tiles).items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--tflops", type=float, nargs=2, default=[34, 67], help="in float64 and float32; an H100's")
    arguments, table = parser.parse_args(), []
    layout.TILE_CELLS, layout.MOST_ATOMS = arguments.tile_cells, arguments.most_atoms
    layout.PROGRAMS = arguments.programs
    for dtype, tflops in zip(TRANSCENDENTAL, arguments.tflops, strict=True):
        for name, (given, products, logs) in cases(arguments, getattr(torch, dtype)).items():
            fused = partial(cuda.TWINS[name][0], *given)
            plain = partial(getattr(passes, name).__wrapped__, *given)
            first, _ = (seconds(work, arguments.device, 1) for work in (fused, plain))
            quick, slow = (seconds(work, arguments.device, arguments.repeats) for work in (fused, plain))
            floor = 2 * arguments.batch * arguments.rows * (products + TRANSCENDENTAL[dtype] * logs) / (tflops * 1e12)
            times = {"first call, s": first, "fused, ms": 1000 * quick, "plain, ms": 1000 * slow}
            table.append({"pass": name, "dtype": dtype, **times, "gain": slow / quick, "over the floor": quick / floor})
    print(facts_of(arguments.device)["device_name"])
    print(pd.DataFrame(table).to_string(index=False, float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
