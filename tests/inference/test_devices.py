"""What a GPU needs of a sweep, checked without one."""

import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock, Mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpart as tp
from scripts.benchmarks.count_traffic import traffic_of_a_sweep
from tests.exact import assert_fit_matches
from tests.models.test_nested_gibbs import case
from torchpart.config import build
from torchpart.data.archive import read_archive, write_archive
from torchpart.inference import memory, process_group
from torchpart.inference.device import one_gpu_each, placed
from torchpart.inference.graphs import Recorder
from torchpart.inference.options import Options
from torchpart.models import MODELS
from torchpart.models.bound import bind, bound_type
from torchpart.models.nested.model import BoundFiSAN
from torchpart.moves.sampler import Phase
from torchpart.ops import random
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng


class Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.steps.append((operation, args, kwargs or {}, operation(*args, **(kwargs or {}))))
        return self.steps[-1][-1]


def sampler_of(name, placement):
    scenario = bound_type(MODELS[name]).demo | (
        {"units": 6} if bound_type(MODELS[name]).data_type is not tp.GroupedData else {}
    )
    config = build({"data": {"simulate": scenario}, "model": {"name": name}}, [], None)
    return bind(config.model, config.data).resolved().sampler("tensor", placement)


@pytest.mark.parametrize(
    "name", [pytest.param(model, marks=[pytest.mark.thorough] * (model not in ("fisan", "thdp"))) for model in MODELS]
)
def test_a_sweep_touches_no_host_memory_and_repeats_with_its_period(name):
    """The meta device refuses reads by the host. This also rules out copies from it, which a graph would freeze."""
    sampler, rng = sampler_of(name, Placement(torch.device("meta"))), Rng(0, device="meta")
    state = sampler.sweep(sampler.start(2, rng), rng, Phase(0))

    def operations(phase):
        with Tape() as tape:
            sampler.sweep(state, rng, phase)
        inputs = [(step[0], leaf) for step in tape.steps for leaf in tree_leaves(step[1:3])]
        assert not [
            operation for operation, leaf in inputs if isinstance(leaf, torch.Tensor) and leaf.ndim and not leaf.is_meta
        ]
        return [(operation, str(leaf)) for operation, leaf in inputs if isinstance(leaf, int | float)]

    for sweep, annealing in ((0, 0.0), (2, 0.0), (4, 0.4)):
        phase, later = Phase(sweep, annealing), Phase(sweep + 3 * sampler.period, annealing / 2)
        operations(phase)
        if sampler.stage(phase) is not None:
            assert sampler.stage(phase) == sampler.stage(later) and operations(phase) == operations(later)


def spotify_like():
    """As large as the fiSAN paper's table, with its truncations."""
    values = np.random.default_rng(0).normal(size=(19_315, 3))
    return tp.FiSAN(atoms=35, max_group_clusters=30), tp.GroupedData.from_arrays(values, np.arange(19_315) % 154)


def shot_put_like():
    """And the HMFM paper's."""
    rng, unit = np.random.default_rng(0), np.arange(35_637) % 3614
    frame = pd.DataFrame({"season": unit % 15, "athlete": unit, "woman": unit % 2, "mark": rng.normal(size=len(unit))})
    data = tp.GroupedData.from_frame(frame, "season", ["mark"], unit="athlete", covariates=["woman"])
    return tp.HMFM(component_rate=tp.Gamma(208.33, 8.33), concentration=tp.Gamma(13.89, 2007.78)), data


@pytest.mark.parametrize("problem", [spotify_like, pytest.param(shot_put_like, marks=pytest.mark.thorough)])
def test_a_sweep_of_128_chains_moves_under_2_gb_outside_the_fused_kernels(problem):
    pytest.importorskip("triton")
    model, data = problem()
    assert traffic_of_a_sweep(bind(model, data).resolved().model, data, 128).bytes < 2e9


@pytest.mark.thorough
def test_the_operations_in_a_panels_sweep_do_not_grow_with_its_units():
    pytest.importorskip("triton")
    model = tp.TRPM(kernel=tp.HierarchicalNormal(ar_atoms=True, ar_observations=True), max_clusters=15)
    rng, counts = np.random.default_rng(0), []
    for units in (600, 6000):
        data = tp.PanelData.from_arrays(rng.normal(size=(units, 12)), coordinates=rng.normal(size=(units, 2)))
        counts.append(traffic_of_a_sweep(bind(model, data).resolved().model, data, 2).operations)
    assert counts[0] == counts[1] < 1500


@pytest.mark.thorough
@pytest.mark.cuda
def test_cuda_graphs_have_the_exact_posterior():
    assert_fit_matches(*case("fisan"), device="cuda")


@pytest.mark.cuda
def test_svi_runs_on_cuda(data):
    fit = tp.fit(tp.FiSAN(), data, method="svi", device="cuda", seed=0, progress=False)
    assert fit.summary()["clusters"] == {"groups": 3, "observations": 5}


@pytest.mark.thorough
def test_chains_that_sweep_in_blocks_have_the_exact_posterior(monkeypatch):
    model, data, *_ = case("fisan")
    one = bind(model, data).resolved().sampler("tensor", CPU).chain_bytes
    monkeypatch.setattr("torchpart.moves.sampler.block_bytes", lambda device: 60 * one)
    assert_fit_matches(*case("fisan"), engine="tensor")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_run_from_a_gpu_opens_and_goes_on_here(data, tmp_path):
    tp.fit(tp.FiSAN(), data, method="gibbs", engine="tensor", chains=2, warmup=2, draws=3, out=tmp_path, progress=False)
    header, arrays = read_archive(tmp_path / "arrays.npz")
    header["config"]["inference"] |= {"device": "cuda", "cuda_graph": True}
    header["facts"]["_position"]["device"] = "cuda"
    write_archive(tmp_path / "arrays.npz", header, arrays | {"rng/state": np.zeros(16, np.uint8)})
    first = tp.load(tmp_path).labels("groups")
    with pytest.raises(tp.InputError, match=r"no CUDA devices.*--device cpu"):
        tp.resume(tmp_path, 5)
    assert torch.equal(tp.resume(tmp_path, 5, device="cpu", progress=False).labels("groups")[:, :3], first)


@pytest.mark.parametrize(
    ("model", "settings", "device"),
    [
        (tp.HMFM(), {}, "cpu"),
        (tp.HMFM(), {"chains": 1024}, "auto"),
        (tp.HMFM(), {"cuda_graph": True}, "auto"),
        (tp.HMFM(), {"device": "cuda"}, "cuda"),
        (tp.FiSAN(), {}, "cpu"),
        (tp.FiSAN(), {"restarts": 1024}, "auto"),
        (tp.TRPM(), {"chains": 128}, "cpu"),
        (tp.TRPM(), {"chains": 2048}, "auto"),
    ],
)
def test_auto_takes_a_gpu_only_for_large_operations_and_says_why(model, settings, device, data, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    data = tp.PanelData.from_frame(tp.simulate("trpm_1"), "unit", "time") if model.name == "trpm" else data
    options, notes = placed(Options(**settings), bind(model, data).resolved(), 1)
    assert options.device == device
    assert [note[:21] for note in notes] == {"cpu": ["The run is on the CPU"], "auto": ["The run is on the GPU"]}.get(
        device, []
    )


@pytest.mark.parametrize(
    ("settings", "rows", "chains"),
    [({}, 300, 8), ({}, 3000, 8), ({"device": "cuda"}, 300, 256), ({}, 19_000, 128), ({"chains": 8}, 19_000, 8)],
)
def test_a_gpu_gets_hundreds_of_chains_unless_they_are_set(settings, rows, chains, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    data = tp.GroupedData.from_arrays(np.random.default_rng(0).normal(size=rows))
    model = bind(tp.DP(kernel=tp.Gaussian(scale=1)), data).resolved().model
    assert placed(Options(**settings), bind(model, data), 1, "chains" in settings)[0].chains == chains


def test_several_processes_take_a_gpu_each_and_do_without_nccl(monkeypatch):
    assert [one_gpu_each(Options(device="cuda:0"), size)[0].device for size in (1, 2)] == ["cuda:0", "cuda"]
    cuda, dist = Mock(**{"device_count.return_value": 2}), Mock(**{"is_initialized.return_value": False})
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(process_group, "dist", dist)
    monkeypatch.setattr("os.environ", {"WORLD_SIZE": "2", "LOCAL_RANK": "1"})
    for has_nccl, backend in ((True, "cpu:gloo,cuda:nccl"), (False, "gloo")):
        dist.is_nccl_available.return_value = has_nccl
        process_group.join_processes(True, "cuda:0")
        assert dist.init_process_group.call_args.args == (backend,) and cuda.set_device.call_args.args == (1,)


def test_a_graph_is_captured_on_a_stream_of_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch, "cuda", cuda := MagicMock())
    Recorder("cuda:1").capture(lambda: None, Mock(**{"source.generator": torch.Generator()}))
    assert cuda.Stream.call_args.args == ("cuda:1",) and cuda.graph.call_args.kwargs["stream"] is cuda.Stream()


def test_the_memory_check_counts_a_gpus_blocks(monkeypatch):
    data = tp.GroupedData.from_arrays(np.arange(100_000.0), np.arange(100_000) % 2)
    options = Mock(restarts=32, finalists=1, refine=False, **{"placement.return_value.device": torch.device("cuda")})
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**30, 2**30))
    with pytest.raises(tp.InputError, match=r"needs about 2\.0 GiB"):
        memory.check_restart(bind(tp.FiSAN(), data).resolved(), options)


def test_a_gpus_label_draw_is_the_cpus_with_no_sum_along_the_last_axis():
    rng = Rng(0)
    weights, uniforms = (
        rng.uniform((50, 7, 6)).round(decimals=1).sub(0.3).clamp(min=0) + torch.eye(6)[2],
        rng.uniform((50, 7)),
    )
    torch.testing.assert_close(random.choose_across(weights, uniforms), random.choose_(weights.clone(), uniforms))
    with Tape() as tape:
        Rng(0, device="meta").categorical(weights.to("meta"))
    assert [arguments[1] for operation, arguments, *_ in tape.steps if "cumsum" in str(operation)] == [0]


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_a_fit_has_full_precision_and_restores_the_users(precision, data, monkeypatch):
    seen, resolve = [], BoundFiSAN.with_defaults

    def spy(bound):
        seen.append((torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32))
        return resolve(bound)

    monkeypatch.setattr(BoundFiSAN, "with_defaults", spy)
    torch.set_float32_matmul_precision(precision)
    try:
        tp.fit(tp.FiSAN(), data, restarts=1, refine=False, progress=False)
        assert seen == [("highest", False)] and torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
def test_the_table_of_devices_runs_with_the_cpu_as_the_device():
    options = ["--device=cpu", "--engines=tensor", "--chains=2", "--rows=100", "--sweeps=1"]
    lines = subprocess.run(
        [sys.executable, "-m", "scripts.benchmarks.devices", *options],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    ).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["model", *MODELS]
