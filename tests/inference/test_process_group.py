"""Two processes on this machine, over loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchpart as tp
from tests.exact import assert_chains_match
from tests.inference.in_two_processes import VARIATIONAL, variational
from tests.models.test_nested_gibbs import case
from torchpart.results.criteria import Pointwise

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface as Linux does"),
]


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    return {**os.environ, **address, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


def start_two(folder, *arguments):
    shared = loopback() | {"WORLD_SIZE": "2"}
    options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return [subprocess.Popen([sys.executable, *arguments], env=shared | {"RANK": rank}, **options) for rank in "01"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for process in start_two(folder, "-m", "tests.inference.in_two_processes"):
        errors = process.communicate(timeout=400)[1]
        assert process.returncode == 0, errors
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIATIONAL)
def test_a_shared_optimisation_has_the_one_process_elbo(runs, name):
    shared, alone = tp.load(runs / name), variational(name)
    assert shared.summary()["processes"] == 2
    assert shared.summary()["elbo"] == pytest.approx(alone.summary()["elbo"], abs=1e-6)
    torch.testing.assert_close(shared.trace("elbo"), alone.trace("elbo"))
    assert torch.equal(shared.labels("observations"), alone.labels("observations"))


@pytest.mark.slow
def test_shared_chains_are_distinct_and_exact(runs):
    fit, (*_, states, log_posterior) = tp.load(runs / "exact"), case("fisan")
    assert len(fit.trace("log_likelihood")[:, -1].unique()) == 200
    assert_chains_match({name: fit.labels(name) for name in states}, states, log_posterior)


@pytest.mark.slow
def test_the_criteria_count_every_process(runs):
    for fit in map(tp.load, (runs / "whole", runs / "extended")):
        sums = Pointwise(**fit.record.section("pointwise"))
        assert float((sums.reference + sums.total / 100).sum()) == pytest.approx(fit.trace("log_likelihood").mean())
        assert sums.draws == 100 and fit.summary()["waic"] == pytest.approx(tp.load(runs / "whole").summary()["waic"])


def test_sums_about_another_reference_give_the_same_criteria():
    sums = Pointwise.add(None, torch.randn(9, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))
    assert sums.recentred(torch.arange(4.0)).criteria() == pytest.approx(sums.criteria())


FIT = ["-m", "torchpart", "fit", ROOT / "configs/fisan_univariate.toml", "--quiet", "--out", "run"]
FIT += ["--set=data.simulate.rows_per_group=20", "--set=inference.method=gibbs", "--set=inference.warmup=8"]


def test_a_death_stops_the_other_and_leaves_the_checkpoint(tmp_path):
    leader, other = start_two(tmp_path, *FIT, "--set=inference.draws=9999", "--set=inference.checkpoint_seconds=0")
    while len(list(tmp_path.glob("run/checkpoint/draws-*"))) < 3 and leader.poll() is None:
        time.sleep(0.01)
    other.send_signal(signal.SIGKILL)
    other.communicate()
    message = leader.communicate(timeout=60)[1]
    assert leader.returncode == 1 and "has stopped" in message and "torchpart resume run" in message
    assert "Traceback" not in message
    kept = max(int(file.stem.split("-")[2]) for file in tmp_path.glob("run/checkpoint/draws-*"))
    assert tp.resume(tmp_path / "run", kept + 5, progress=False).labels("groups").shape == (8, kept + 5, 6)


@pytest.mark.slow
def test_torchrun_writes_one_run_and_prints_it_once(tmp_path):
    address = loopback()
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launch, f"--master-port={address['MASTER_PORT']}", *FIT, "--set=inference.draws=10"]
    done = subprocess.run(command, cwd=tmp_path, env=address, capture_output=True, text=True, timeout=300, check=True)
    assert done.stdout.count("Saved to run") == 1
    assert json.loads((tmp_path / "run/summary.json").read_text())["processes"] == 2


FAILING = """
import os
from torchpart.moves.sampler import Sampler
sweep = Sampler.sweep
def failing(sampler, state, rng, phase):
    if os.environ["RANK"] == "1" and phase.sweep == 12:
        {}
    return sweep(sampler, state, rng, phase)
Sampler.sweep = failing
"""
TENSOR = [*FIT, "--set=inference.engine=tensor", "--set=inference.draws=20", "--no-report"]


@pytest.mark.slow
def test_the_others_report_the_error_of_the_process_that_had_it(tmp_path):
    (tmp_path / "fault.py").write_text(FAILING.format('raise RuntimeError("out of memory")'))
    leader, other = start_two(tmp_path, *TENSOR, "--plugin=fault.py")
    assert "RuntimeError: out of memory" in other.communicate(timeout=120)[1]
    message = leader.communicate(timeout=120)[1]
    assert "process 1 of this run has stopped" in message and "RuntimeError: out of memory" in message


@pytest.mark.slow
def test_sigterm_to_one_process_makes_all_save_a_checkpoint_that_goes_on_exactly(tmp_path):
    (tmp_path / "fault.py").write_text(FAILING.format("os.kill(os.getpid(), 15)"))

    def statuses(*arguments):
        return [
            (process.communicate(timeout=120), process.returncode)[1] for process in start_two(tmp_path, *arguments)
        ]

    assert statuses(*TENSOR, "--plugin=fault.py") == [143, 143] and (tmp_path / "run/checkpoint/draws-0-8.npz").exists()
    assert statuses("-m", "torchpart", "resume", "run", "--no-report") == statuses(*TENSOR, "--out=whole") == [0, 0]
    assert torch.equal(*(tp.load(tmp_path / name).labels("observations") for name in ("run", "whole")))
