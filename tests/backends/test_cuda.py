"""The Triton twins against their definitions: on a GPU if there is one, and otherwise in Triton's interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.backends import cases
from torchpart.backends import passes
from torchpart.backends.compiling import Compiling
from torchpart.ops.random import ABSENT, LOG_ZERO, Rng

pytest.importorskip("triton")
from torchpart.backends import cuda
from torchpart.backends.cuda import layout, mixture

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy sees the masked lanes too
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
RAGGED = [1, 70, 2, 16, 17, 1, 1, 33]
each_pass = pytest.mark.parametrize(
    "name", [name for name in cuda.TWINS if name not in ("work_of", "draw_labels", "draw_paths")]
)


@pytest.fixture(autouse=True)
def few_programs(monkeypatch):
    """So that on a small table a chunk has several groups, and a group several chunks."""
    monkeypatch.setattr(layout, "PROGRAMS", 4 * cases.BATCH)


@each_pass
@pytest.mark.parametrize(
    ("sizes", "atoms", "clusters", "width", "spread"),
    [
        pytest.param(RAGGED, 5, 3, 3, 1.0, id="ragged"),
        pytest.param(RAGGED, 35, 30, 10, 300.0, id="extreme weights"),
        pytest.param([1], 1, 1, 1, 1.0, id="one of each"),
        pytest.param([300], 16, 16, 16, 3.0, id="one long group"),
        pytest.param([20, 3], 130, 40, 21, 3.0, id="several tiles of each", marks=pytest.mark.thorough),
        pytest.param([20, 3], 130, 40, 2, 300.0, id="likewise, extreme", marks=pytest.mark.thorough),
        pytest.param([5, 2], 1000, 2, 2, 3.0, id="the largest truncation", marks=pytest.mark.thorough),
    ],
)
def test_a_twin_matches_its_definition(name, sizes, atoms, clusters, width, spread):
    rng = Rng(0, atoms)
    given = cases.arguments(name, cases.table(sizes, width, rng, device=DEVICE), atoms, clusters, spread, rng)
    cases.assert_twin_matches(cuda.TWINS, name, given, rtol=1e-10, atol=1e-9)


@each_pass
@pytest.mark.thorough
def test_a_twin_matches_in_float32(name):
    rng = Rng(1)
    given = cases.arguments(name, cases.table(RAGGED, 6, rng, torch.float32, DEVICE), 20, 4, 2.0, rng)
    cases.assert_twin_matches(cuda.TWINS, name, given, rtol=1e-4, atol=1e-4)


@pytest.mark.thorough
@each_pass
@pytest.mark.parametrize("own_values", [False, True])
@pytest.mark.parametrize("stored", [0, 2**25])
def test_features_may_be_each_chains_own_or_made_a_block_at_a_time(name, own_values, stored, monkeypatch):
    monkeypatch.setattr("torchpart.ops.rows.MAX_STORED_FEATURES", stored)
    monkeypatch.setattr(layout, "block_elements", lambda device: 150)
    rng = Rng(2)
    rows = cases.table(RAGGED, 3, rng, device=DEVICE)
    if own_values:
        rows = rows.with_values(rng.normal((cases.BATCH, 3, rows.count)).mT.to(DEVICE))
    cases.assert_twin_matches(cuda.TWINS, name, cases.arguments(name, rows, 4, 3, 1.0, rng), rtol=1e-10, atol=1e-9)


def test_a_chain_with_its_own_features_may_have_a_run_of_the_batch():
    rng = Rng(3)
    rows = cases.table([9, 30], 3, rng, device=DEVICE).with_features(rng.normal((2, 39, 3)).to(DEVICE))
    given = rows, rng.normal((6, 4, 3)).to(DEVICE), rng.normal((6, 2, 4)).log_softmax(2).to(DEVICE)
    cases.assert_twin_matches(cuda.TWINS, "group_evidence", given, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(("sizes", "gamma", "stops"), [([1, 30], 0.5, 3), ([300], 0.01, 2), ([12], 3.0, 1)])
@pytest.mark.thorough
def test_the_walk_matches_its_definition(sizes, gamma, stops):
    rng = Rng(4)
    given = cases.walk(cases.table(sizes, 3, rng, device=DEVICE), 6, gamma, stops, 15, rng)
    cases.assert_twin_matches(cuda.TWINS, "work_of", given, rtol=1e-8, atol=1e-8)
    before = given[1].log_weights.clone()
    cuda.TWINS["work_of"][0](*given)
    assert not torch.equal(before, given[1].log_weights)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("atoms", [7, 70])
def test_draws_have_the_exact_law(atoms, dtype):
    """Evenly spaced uniforms, with both extremes, give each atom its share of equal rows to within one."""
    rng, count = Rng(5), 1000
    rows = cases.table([count], 1, rng, dtype, DEVICE)
    coefficients, log_weights = rng.normal((1, atoms, 1)), rng.normal((1, 1, atoms))
    log_weights[..., [0, 3, -1]] = torch.tensor([ABSENT, LOG_ZERO, LOG_ZERO], dtype=torch.float64)
    uniforms = torch.linspace(0, 1 - 2**-53, count, dtype=torch.float64)[None]
    drawn = mixture.draw(rows, *(tensor.to(DEVICE) for tensor in (coefficients, log_weights, uniforms)))
    counts, law = drawn.counts.cpu().flatten(), (coefficients.flatten() + log_weights.flatten()).softmax(0)
    assert (counts - (count - 1) * law).abs().max() <= 1.001
    assert counts[law == 0].sum() == 0 and counts.sum() == count


def test_a_kernel_that_cannot_run_gives_way_to_the_plain_pass_with_a_note(monkeypatch):
    tries = []

    class Refused:
        def __getitem__(self, grid):
            tries.append(grid)
            raise RuntimeError("out of resource: shared memory")

    monkeypatch.setattr(mixture, "_expect", Refused())
    rng, compiling = Rng(6), Compiling()
    given = cases.arguments("expect", cases.table(RAGGED, 3, rng, device=DEVICE), 4, 1, 1.0, rng)
    with compiling.listening(), passes.using(cuda.TWINS):
        for _ in range(2):
            torch.testing.assert_close(passes.expect(*given), passes.expect.__wrapped__(*given))
    assert len(tries) == 1 and "shared memory" in compiling.failures["expect"]


@pytest.mark.thorough
@pytest.mark.parametrize("architecture", [80, 89, 90])
def test_every_kernel_compiles(architecture):
    script = Path(__file__).parents[2] / "scripts/benchmarks/compile_kernels.py"
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, script, f"--architectures={architecture}", "--shapes=usual"]
    lines = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.splitlines()
    kernels = {
        "_draw",
        "_expect",
        "_tally",
        "_evidence",
        "_share_out",
        "_switch",
        "_walk",
        "_sum_runs",
        "_tree",
        "_paths",
    }
    assert {line.split()[3] for line in lines} == kernels
