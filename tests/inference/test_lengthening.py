"""How long a run goes on, and which engine it takes."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpart as tp
from tests.exact import ENGINES
from tests.inference.test_chains import fail_at
from torchpart.inference import auto_tuning, options, sampling
from torchpart.inference.options import Schedule
from torchpart.models.bound import bind
from torchpart.models.nested.gibbs import NestedGibbs
from torchpart.models.temporal.model import BoundTRPM

RUN = {"method": "gibbs", "chains": 2, "seed": 0, "progress": False}
MODEL = tp.FiSAN(atoms=12, max_group_clusters=6)


@pytest.fixture
def never_converging(monkeypatch):
    """Short runs, with a budget of 200 sweeps."""
    monkeypatch.setattr(options, "SWEEPS", 20)
    monkeypatch.setattr(options, "WARMUP", dict.fromkeys(ENGINES, 10))
    monkeypatch.setattr(auto_tuning, "HOPELESS", float("inf"))
    monkeypatch.setattr(auto_tuning, "DRAWS_AFRESH", 40)
    monkeypatch.setattr(sampling.Sampling, "_budget", lambda self, work: 200)
    monkeypatch.setattr("torchpart.results.diagnostics.MIN_ESS", 10_000)


def saved_schedule(folder):
    inference = tp.read_config(folder / "config.toml").inference
    return Schedule(*(inference[key] for key in Schedule._fields))


def assert_its_config_repeats(fit, folder):
    config = tp.read_config(folder / "config.toml")
    again = tp.fit(config.model, config.data, progress=False, **config.inference)
    torch.testing.assert_close(again.record.arrays, fit.record.arrays, rtol=0, atol=0)
    assert not again.summary()["notes"]


@pytest.mark.parametrize("engine", ENGINES)
def test_an_unset_length_grows_to_the_budget_even_if_interrupted(data, engine, never_converging, monkeypatch, tmp_path):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_at(patch, NestedGibbs, "sweep", 60, KeyboardInterrupt())
        tp.fit(MODEL, data, engine=engine, out=tmp_path, **RUN)
    fit, schedule = tp.resume(tmp_path, progress=False), saved_schedule(tmp_path)
    assert 180 < schedule.sweeps <= 200 and schedule.warmup > 10 and schedule.thin > 1
    notes = " ".join(fit.summary()["notes"])
    assert f"warmup = {schedule.warmup}, draws = {schedule.draws}" in notes and "as its budget allows" in notes
    assert_its_config_repeats(fit, tmp_path)


@pytest.mark.parametrize("typed", [{"warmup": 7}, {"thin": 2}, {"draws": 9}], ids=str)
def test_a_typed_number_is_kept(data, typed, never_converging, tmp_path):
    tp.fit(MODEL, data, out=tmp_path, **RUN, **typed)
    schedule = saved_schedule(tmp_path)
    assert schedule._asdict().items() >= typed.items() and (schedule.sweeps > 100) == ("draws" not in typed)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seconds", [3, 24, 300])
def test_max_seconds_ends_with_a_whole_result(data, engine, seconds, never_converging, monkeypatch, tmp_path):
    """On a clock by which each sweep takes a second."""
    now, sweep = [0.0], NestedGibbs.sweep

    def slow_sweep(*arguments):
        now[0] += 1
        return sweep(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(NestedGibbs, "sweep", slow_sweep)
        patch.setattr("time.perf_counter", lambda: now[0])
        fit = tp.fit(MODEL, data, engine=engine, max_seconds=seconds, out=tmp_path, **RUN)
    assert 0.9 * seconds <= now[0] <= seconds + 8 and now[0] == saved_schedule(tmp_path).sweeps
    assert not fit.summary()["converged"] and len(fit.partition("groups")) == 6
    assert_its_config_repeats(fit, tmp_path)


@pytest.mark.parametrize("typed", [{}, {"draws": 20}, {"warmup": 10, "draws": 20}], ids=str)
def test_warm_up_goes_on_while_the_chains_average_drifts(typed, monkeypatch):
    """A trace that is noise, but for a trend in the first 100 sweeps."""
    monkeypatch.setattr(options, "SWEEPS", 20)
    monkeypatch.setattr(options, "WARMUP", dict.fromkeys(ENGINES, 10))

    class Settling(tp.Model):
        name = "settling"

        def draw_weights(self, chains, groups, rng):
            return {"log_weights": 0 * rng.normal((chains, groups, 1)), "level": 0 * rng.normal((chains,))}

        def moves(self, sampler):
            def settle(state, rng, phase):
                return state._replace(level=rng.normal(state.level.shape) + 0.03 * min(phase.sweep, 100))

            return [*super().moves(sampler), tp.Move("settle", settle)]

        def update_weights(self, state, counts, rng):
            return dict(state)

    data = tp.GroupedData.from_arrays(np.arange(6.0))
    fit = tp.fit(Settling(kernel=tp.Gaussian(scale=1)), data, chains=200, scouts=0, seed=0, progress=False, **typed)
    summary = fit.summary()
    if "warmup" in typed:
        assert not summary["converged"] and summary["drifting"] == ["level"] and "drifting" in summary["warnings"][0]
    else:
        assert summary["converged"] and fit.trace("level").mean() == pytest.approx(3, abs=0.06)


def test_without_it_the_clock_decides_nothing(data, never_converging, monkeypatch):
    first, ticks = tp.fit(MODEL, data, **RUN), count(step=1000)
    monkeypatch.setattr("time.perf_counter", lambda: float(next(ticks)))
    torch.testing.assert_close(tp.fit(MODEL, data, **RUN).record.arrays, first.record.arrays, rtol=0, atol=0)


@given(
    st.builds(Schedule, st.integers(0, 5000), st.integers(1, 5000), st.integers(1, 20)),
    st.floats(0, 1e4),
    st.integers(-10, 10**6),
    st.sets(st.sampled_from(["warmup", "thin"])),
    st.integers(1, 10**5),
)
def test_a_longer_schedule_keeps_to_its_limits(schedule, shortfall, left, free, most_draws):
    longer = auto_tuning.longer(schedule, shortfall, left, list(free), most_draws)
    if longer is not None:
        assert schedule.sweeps < longer.sweeps <= schedule.sweeps + left and longer.draws <= most_draws
        assert all(getattr(longer, key) == getattr(schedule, key) for key in {"warmup", "thin"} - free)


def test_auto_takes_the_collapsed_engine_for_a_small_table_that_has_one(data, monkeypatch):
    def engine(model=MODEL, data=data, **more):
        summary = tp.fit(model, data, warmup=2, draws=2, **RUN | more).summary()
        assert summary["device"] == "cpu"
        return summary["engine"]

    assert engine(device="cpu") == "collapsed" and engine(engine="tensor", device="cpu") == "tensor"
    monkeypatch.setattr("torchpart.models.bound.MOST_COLLAPSED_LABELS", 100)
    assert engine(device="cpu") == "tensor" and engine(engine="collapsed") == "collapsed"
    assert engine(tp.HMFM(), method="marginal", device="cpu") == "collapsed"
    assert engine(tp.HMFM(), method="marginal", engine="tensor", device="cpu") == "tensor"


def test_an_engine_that_cannot_run_is_refused(monkeypatch, data):
    with pytest.raises(tp.InputError, match="runs on the CPU"):
        tp.fit(MODEL, data, engine="collapsed", device="cuda", **RUN)
    panel = tp.PanelData.from_frame(tp.simulate("trpm_1", units=6, times=2), "unit", "time")
    monkeypatch.setattr(BoundTRPM, "engines", ("tensor",))
    with pytest.raises(tp.InputError, match="trpm has no collapsed engine"):
        tp.fit(tp.TRPM(), panel, engine="collapsed", **RUN)


def test_a_run_keeps_its_draws_unless_it_is_far_from_converging():
    schedule, free = Schedule(250, 1000, 1), ["warmup", "thin"]
    assert auto_tuning.longer(schedule, 4.0, 10**5, free, 10**5) == (250, 1600, 1)
    assert auto_tuning.longer(schedule, 8.0, 10**5, free, 10**5) == (1250, 2000, 2)


def test_auto_leaves_the_collapsed_engine_sooner_with_covariates(monkeypatch):
    values, groups = np.random.default_rng(0).normal(size=(2, 40)), np.arange(40) % 2
    table = pd.DataFrame({"y": values[0], "x": values[1], "group": groups})
    monkeypatch.setattr("torchpart.models.grouped.hmfm.MOST_COLLAPSED_WITH_COVARIATES", 39)
    for covariates, engine in ((None, "collapsed"), (["x"], "tensor")):
        data = tp.GroupedData.from_frame(table, group="group", values=["y"], covariates=covariates)
        assert options.Options(device="cpu").resolve(bind(tp.HMFM(), data).resolved()).engine == engine


def test_max_seconds_counts_the_time_before_an_interruption(data, never_converging, monkeypatch, tmp_path):
    now, sweep = [0.0], NestedGibbs.sweep

    def slow_sweep(*arguments):
        now[0] += 1
        if now[0] == 21:
            raise KeyboardInterrupt
        return sweep(*arguments)

    monkeypatch.setattr(NestedGibbs, "sweep", slow_sweep)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    with pytest.raises(KeyboardInterrupt):
        tp.fit(MODEL, data, engine="tensor", max_seconds=50, out=tmp_path, **RUN)
    now[0] += 1000
    tp.resume(tmp_path, progress=False)
    assert 45 <= saved_schedule(tmp_path).sweeps <= 58


@pytest.mark.thorough
@pytest.mark.parametrize("model", [tp.SHDP(), tp.HDP()], ids=lambda model: model.name)
def test_grouped_data_have_a_budget_with_slices_or_without(data, model, monkeypatch):
    monkeypatch.setattr(options, "SWEEPS", 10)
    monkeypatch.setattr(auto_tuning, "COLLAPSED_COST", 0)
    monkeypatch.setattr(auto_tuning, "FEWEST_COLLAPSED_SWEEPS", 40)
    assert 10 < tp.fit(model, data, warmup=4, **RUN).summary()["draws"] <= 40
