import os
import signal
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import pytest
import torch

import torchpart as tp
from tests.exact import ENGINES
from torchpart.config import build
from torchpart.models import MODELS
from torchpart.models.bound import bound_type
from torchpart.models.multiview.model import TreeModel
from torchpart.models.nested.gibbs import NestedGibbs

SETTINGS = {"method": "gibbs", "chains": 3, "warmup": 6, "draws": 6, "thin": 2, "seed": 4, "progress": False}
MODEL = tp.FiSAN(atoms=8, max_group_clusters=5)


@pytest.fixture(scope="module", params=ENGINES)
def engine(request):
    return request.param


@pytest.fixture(scope="module")
def sample(data, engine):
    return lambda **options: tp.fit(MODEL, data, engine=engine, **{**SETTINGS, **options})


def assert_same(first, second):
    torch.testing.assert_close(first.record.arrays, second.record.arrays, rtol=0, atol=0)
    assert {**first.summary(), "seconds": 0} == {**second.summary(), "seconds": 0}


@pytest.fixture(scope="module")
def whole(sample):
    return sample()


class Killed(BaseException):
    """Unlike Ctrl-C, it gives the run no chance to save."""


def fail_at(monkeypatch, owner, name, call, error):
    original, calls = getattr(owner, name), count()

    def failing(*arguments, **options):
        if next(calls) == call:
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


def test_the_same_seed_gives_the_same_draws(sample, whole):
    assert_same(sample(), whole)
    assert not torch.equal(sample(seed=5).trace("log_likelihood"), whole.trace("log_likelihood"))
    assert len(whole.trace("log_likelihood")[:, 0].unique()) == 3


def test_thinning_keeps_every_so_many_sweeps(sample, whole):
    assert torch.equal(sample(thin=1, draws=12).labels("observations")[:, 1::2], whole.labels("observations"))


def test_the_chains_of_a_superchain_share_a_start(sample, engine, monkeypatch):
    monkeypatch.setattr(NestedGibbs, "sweep", lambda self, state, rng, phase: state)
    fit = sample(chains=6, superchains=2)
    starts = fit.labels("observations")[:, 0].unique(dim=0, return_inverse=True)[1]
    assert tp.adjusted_rand_index(starts, [0, 0, 0, 1, 1, 1]) == 1 and fit.diagnostics()["rhat_nested"].max() > 2
    with pytest.raises(tp.InputError, match=r"inference\.superchains \(4\) must divide chains"):
        sample(chains=6, superchains=4)


@pytest.mark.parametrize("sweep", [0, 3, 6, 11, 17])
def test_ctrl_c_loses_nothing(sample, engine, whole, tmp_path, monkeypatch, sweep):
    fail_at(monkeypatch, NestedGibbs, "draw_labels", sweep, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt, match="torchpart resume"):
        sample(out=tmp_path)
    with pytest.raises(tp.InputError, match="To finish it"):
        tp.load(tmp_path)
    fail_at(monkeypatch, NestedGibbs, "sweep", 18 - sweep, AssertionError("a sweep was done twice"))
    assert_same(tp.resume(tmp_path, progress=False), whole)
    assert not (tmp_path / "checkpoint").exists()


@pytest.mark.parametrize("extending", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_kill_at_any_write_can_be_resumed(sample, tmp_path, monkeypatch, extending):
    short = {"warmup": 1, "draws": 3, "thin": 1, "checkpoint_seconds": 0}
    whole = sample(**short)
    for write in count(1 if extending else 3):  # until the first checkpoint is written there is nothing to resume
        out = tmp_path / str(write)
        if extending:
            sample(**{**short, "draws": 1}, out=out)
        with monkeypatch.context() as patch:
            fail_at(patch, Path, "replace", write, Killed())
            try:
                tp.resume(out, 3, progress=False) if extending else sample(**short, out=out)
            except Killed:
                pass
            else:
                break
        tp.resume(out, progress=False)
        assert_same(tp.load(out), whole)
        assert (out / "summary.json").exists() and "draws = 3" in (out / "config.toml").read_text()
    assert write > 12


def test_a_finished_run_extends_to_what_a_longer_one_would_be(sample, whole, tmp_path):
    sample(draws=2).save(tmp_path)
    assert_same(tp.resume(tmp_path, draws=6, progress=False), whole)
    assert_same(tp.resume(tmp_path, progress=False), whole)
    with pytest.raises(tp.InputError, match="already has 6 draws"):
        tp.resume(tmp_path, draws=5)


def test_resume_names_what_it_cannot_do(data, tmp_path):
    with pytest.raises(tp.InputError, match="nothing to resume"):
        tp.resume(tmp_path)
    tp.fit(MODEL, data, restarts=1, refine=False, out=tmp_path, progress=False)
    with pytest.raises(tp.InputError, match="variational"):
        tp.resume(tmp_path, draws=5)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.slow
def test_real_signals_to_the_command(tmp_path):
    config = Path(__file__).parents[2] / "configs/fisan_univariate.toml"
    keys = ["method=gibbs", "chains=2", "warmup=100", "draws=500", "checkpoint_seconds=0.05"]
    overrides = ["data.simulate.rows_per_group=20", *(f"inference.{key}" for key in keys)]
    run, position = tmp_path / "run", tmp_path / "run/checkpoint/position.npz"
    program = [sys.executable, "-m", "torchpart"]
    first = [*program, "fit", config, "--out", run, *(f"--set={key}" for key in overrides)]
    for command, stop in ((first, signal.SIGKILL), ([*program, "resume", run], signal.SIGINT)):
        files = len(list(position.parent.glob("draws-*")))
        with subprocess.Popen(
            [*command, "--quiet"],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while len(list(position.parent.glob("draws-*"))) < files + 2 and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(stop)
            message = process.communicate()[1]
    assert process.returncode == 130 and "torchpart resume" in message and "Traceback" not in message
    read = tp.read_config(config, overrides)
    assert_same(tp.resume(run, progress=False), tp.fit(read.model, read.data, progress=False, **read.inference))


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"draws": 10**10}, r"inference\.draws to [\d,]+ or fewer"), ({"chains": 10**9}, r"inference\.chains to")],
)
def test_a_run_that_cannot_fit_is_refused_before_it_touches_the_folder(sample, whole, tmp_path, options, advice):
    whole.save(tmp_path)
    with pytest.raises(tp.InputError, match=f"GiB.*{advice}"):
        sample(**options, out=tmp_path, force=True)
    assert_same(tp.load(tmp_path), whole)


@pytest.mark.thorough
@pytest.mark.parametrize(  # the multi-view models would be compiled here while another process compiles them too
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.slow]
            * (issubclass(model, TreeModel) or bound_type(model).time_as is not None or name == "hhdp"),
        )
        for name, model in MODELS.items()
        if bound_type(model).methods[0] == "gibbs"
    ],
)
def test_every_sampler_extends_a_saved_run_as_if_it_had_never_stopped(name, tmp_path):
    config = build({"data": {"simulate": bound_type(MODELS[name]).demo}, "model": {"name": name}}, [], tmp_path)
    settings = SETTINGS | {"thin": 1}
    tp.fit(config.model, config.data, out=tmp_path, **settings | {"draws": 1})
    assert_same(tp.resume(tmp_path, 6, progress=False), tp.fit(config.model, config.data, **settings))
