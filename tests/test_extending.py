"""A user's own kernel and model, through everything that a built-in one goes through."""

import json
import runpy
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from examples.new_kernel import Exponential, GammaExponential
from examples.new_model import SparseMixture
from examples.new_nested_model import AdaptiveSAN
from tests.exact import assert_sweeps_on_meta
from torchpart.models import MODELS
from torchpart.models.bound import bound_type
from torchpart.registry import REGISTERED

EXAMPLES = Path(__file__).parents[1] / "examples"
QUICK = {"seed": 0, "progress": False}
SHORT = {"method": "gibbs", "chains": 2, "warmup": 30, "draws": 10, **QUICK}
LIKE_ANOTHER = ("fsan", "cam", "mfm", "independent_crp", "static_crp", "dp", "hhdp", "gm_ddp", "lsbp")


@pytest.fixture(autouse=True)
def separate_registry(monkeypatch):
    for kind, classes in REGISTERED.items():
        monkeypatch.setitem(REGISTERED, kind, dict(classes))


@pytest.fixture(scope="module")
def waits():
    """30 units at 2 times. Every third one waits 100 times as long."""
    unit, time = np.divmod(np.arange(60), 2)
    values = np.random.default_rng(0).gamma(8, 1 / 8, (60, 3)) * np.where(unit % 3, 1, 100)[:, None]
    return pd.DataFrame(values, columns=["a", "b", "c"]).assign(unit=unit, time=time, slow=unit % 3 == 0)


def data_for(model, table):
    if bound_type(model).needs_covariates:
        return tp.GroupedData.from_frame(table, None, ["a", "b", "c"], covariates=["time"])
    if bound_type(model).data_type is tp.GroupedData:
        return tp.GroupedData.from_frame(table, "time" if bound_type(model).has_groups else None, ["a", "b", "c"])
    return tp.PanelData.from_frame(table, "unit", "time", ["a", "b", "c"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in LIKE_ANOTHER))
        for name in MODELS
        if name not in ("shdp", "linear_ddp", "weighted_ddp")
    ],
)
def test_a_users_kernel_runs_with_a_built_in_model(name, waits, tmp_path):
    model = MODELS[name](kernel=Exponential(shape=1.5))
    tp.fit(model, data_for(model, waits), out=tmp_path, **SHORT)
    fit = tp.resume(tmp_path, 12, progress=False)
    assert (
        fit.summary()["engine"] == "tensor" and type(fit.model.kernel) is Exponential and fit.model.kernel.shape == 1.5
    )
    found = fit.partition(list(fit.summary()["clusters"])[-1])
    truth = waits["slow"] if "row" in found else found["unit"] % 3 == 0
    assert (pd.crosstab(found["cluster"].to_numpy(), truth.to_numpy()).min(axis=1) == 0).all()
    assert set(fit.table("atoms")["parameter"]) == {"rate[a]", "rate[b]", "rate[c]"}
    assert np.isfinite(fit.predict(waits[:4])["log_density"]).all()


@pytest.mark.report
@pytest.mark.parametrize("method", ["cavi", pytest.param("svi", marks=pytest.mark.slow)])
def test_a_users_kernel_has_variational_fits(method, waits):
    fit = tp.fit(tp.FiSAN(kernel="exponential"), data_for(tp.FiSAN, waits), method=method, restarts=2, **QUICK)
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], waits["slow"]) == 1
    assert fit.table("atoms").query("cluster == 2")["estimate"].between(0.007, 0.014).all()
    assert "data:image" in fit.report()


def test_views_of_a_users_kernel_keep_their_own_priors(waits):
    data = tp.MultiViewData.from_frame(waits, {"one": ["a"], "other": ["b"]})
    kernels = {"one": Exponential(shape=1e6, rate=1e6), "other": Exponential(shape=1e6, rate=1e8)}
    atoms = tp.fit(tp.THDP(kernels=kernels), data, **SHORT).table("atoms").groupby("view")["estimate"].mean()
    assert atoms["one"] == pytest.approx(1, rel=0.01) and atoms["other"] == pytest.approx(0.01, rel=0.01)


def test_a_users_kernel_sums_out_and_imputes_missing_values(waits):
    data = tp.PanelData.from_frame(waits.assign(a=waits["a"].mask(waits["unit"] < 2)), "unit", "time", ["a", "b", "c"])
    imputed = (
        tp.fit(tp.THDP(kernel=Exponential(rate=1)), data, **SHORT | {"draws": 50}).table("imputed").groupby("unit")
    )
    assert 50 < imputed["estimate"].mean()[0] < 200 and 0.5 < imputed["estimate"].mean()[1] < 2


def test_what_a_users_kernel_cannot_do_is_refused_plainly(waits, monkeypatch):
    monkeypatch.delattr(GammaExponential, "without")
    grouped, kernel = data_for(tp.HDP, waits), Exponential()
    gappy = tp.MultiViewData.from_frame(
        waits.assign(a=waits["a"].mask(waits.index == 3)), {"one": ["a", "b"], "two": ["c"]}
    )
    for model, data, keys, message in [
        (tp.HDP(kernel=kernel), grouped, {"engine": "collapsed"}, "only tensor code"),
        (tp.SHDP(kernel=kernel), grouped, {}, "needs the gaussian kernel"),
        (tp.HDP(kernel=kernel), tp.GroupedData.from_arrays(waits["a"] - 1, waits["time"]), {}, "not negative"),
        (tp.THDP(kernel=kernel), gappy, {}, "does not define `without`"),
        (SparseMixture(max_clusters=0), grouped, {}, "max_clusters must be a whole number"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            tp.fit(model, data, **SHORT, **keys)


@pytest.mark.report
def test_a_users_model_has_all_the_usual_results(data, table, tmp_path):
    model = SparseMixture(sparsity=tp.Gamma(3, 30))
    tp.fit(model, data, out=tmp_path, **SHORT | {"warmup": 200})
    fit, whole = tp.resume(tmp_path, 20, progress=False), tp.fit(model, data, **SHORT | {"warmup": 200, "draws": 20})
    assert torch.equal(fit.trace("e"), whole.trace("e")) and fit.model.sparsity == tp.Gamma(3, 30)
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], table["true_cluster"]) > 0.95
    assert "e" in fit.diagnostics().index and fit.table("hyperparameters")["parameter"].tolist() == ["e"]
    assert (fit.predict(table)["cluster"] == fit.partition("observations")["cluster"]).mean() > 0.95
    assert "data:image" in (tmp_path / "report.html").read_text() and len(tp.compare([fit], draws=100)) == 1
    assert 1 < tp.Prior(model).summary(draws=200)["clusters"]["observations"]["mean"] < 10
    with pytest.raises(tp.InputError, match="what weights a new group has"):
        fit.predict(table.assign(group="another"))


def test_a_users_nested_model_has_all_the_usual_results(data, table, tmp_path):
    model = AdaptiveSAN(max_atoms=12, max_group_clusters=8)
    tp.fit(model, data, out=tmp_path, **SHORT | {"warmup": 100})
    fit, whole = tp.resume(tmp_path, 20, progress=False), tp.fit(model, data, **SHORT | {"warmup": 100, "draws": 20})
    assert torch.equal(fit.trace("b"), whole.trace("b")) and "b" in fit.diagnostics().index
    assert fit.table("hyperparameters")["parameter"].tolist() == ["group_concentration", "b"]
    truth = table.drop_duplicates("group")["true_group_cluster"]
    assert tp.adjusted_rand_index(fit.partition("groups")["cluster"], truth) == 1
    assert np.isfinite(fit.predict(table.assign(group="another"))["log_density"]).all()
    assert tp.Prior(AdaptiveSAN(max_atoms=2, sparsity=tp.Gamma(50, 1))).draw(50)["observations"].max() == 1
    assert_sweeps_on_meta(model, data)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"draw_parameters": tp.NestedModel.draw_parameters}, "must define draw_parameters"),
        ({"draw_parameters": lambda *_: {"b": torch.ones(2)}}, "in float64"),
        ({"draw_parameters": lambda *_: {"log_weights": torch.ones(2)}}, "Choose another name"),
        ({"dirichlet_shapes": lambda self, state, atoms: state["b"]}, r"as \[chain, atom\]"),
        ({"update_parameters": lambda *_: {}}, "update_parameters must return"),
        ({"update_weights": None}, "a NestedModel never calls"),
    ],
)
def test_a_mistake_in_the_form_of_a_nested_model_is_named(methods, message, data):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(type("Mine", (AdaptiveSAN,), methods)(), data, **SHORT)


def test_a_subclass_is_saved_under_its_own_name_and_opens_only_once_registered(data, tmp_path):
    class Mine(tp.FiSAN):
        pass

    tp.fit(Mine(), data, out=tmp_path, restarts=1, refine=False, **QUICK)
    with pytest.raises(tp.InputError, match="'Mine' is a model of your own, its class is not registered"):
        tp.load(tmp_path)
    tp.register(Mine)
    assert type(tp.load(tmp_path).model) is Mine


def test_a_name_in_a_file_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("planted", "planted.Model", "planted:Model"):
        (tmp_path / "fit.toml").write_text(f'model.name = "{name}"')
        with pytest.raises(tp.InputError, match="not registered"):
            tp.read_config(tmp_path / "fit.toml")


def test_a_name_cannot_be_taken_twice(data, tmp_path):
    class Impostor(tp.HDP):
        name = "hdp"

    for attempt in (lambda: tp.register(Impostor), lambda: tp.fit(Impostor(), data, out=tmp_path / "run", **SHORT)):
        with pytest.raises(tp.InputError, match="belongs to torchpart"):
            attempt()
    assert not (tmp_path / "run" / "data.npz").exists()
    first, second = (runpy.run_path(EXAMPLES / "new_model.py")["SparseMixture"] for _ in range(2))
    assert REGISTERED["model"]["sparse_mixture"] is second is not first


def test_ordinary_fields_are_checked_by_their_annotations():
    @dataclass(frozen=True, kw_only=True)
    class Mine(tp.Poisson):
        size: int = 2
        mass: float | tp.Gamma = 1.0
        knots: list[float] = field(default_factory=list)

    made = Mine.from_table({"mass": {"shape": 1, "rate": 2}, "knots": np.arange(2.0)})
    assert (made.size, made.mass, made.knots) == (2, tp.Gamma(1, 2), [0.0, 1.0])
    for keys, message in [
        ({"size": 1.5}, "whole number"),
        ({"mass": "big"}, "finite number"),
        ({"knots": len}, "saved"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            Mine(**keys)


def test_a_hook_that_would_be_ignored_or_is_missing_is_named(data):
    with pytest.raises(tp.InputError, match="would never call"):
        type("Mine", (tp.HDP,), {"update_weights": None})
    with pytest.raises(tp.InputError, match="Subclass NestedModel"):
        type("Mine", (tp.HHDP,), {"update_parameters": None})
    with pytest.raises(tp.InputError, match="must define draw_weights"):
        tp.fit(type("Mine", (tp.Model,), {})(), data)


@pytest.mark.slow
def test_the_command_line_takes_plugins(waits, tmp_path):
    waits.to_csv(tmp_path / "waits.csv", index=False)
    plugins = [f"--plugin={EXAMPLES / name}" for name in ("new_kernel.py", "new_model.py")]
    fit = ["fit", "waits.csv", "--model=sparse_mixture", "--group=time", "--values=a,b", "--out=run", "--no-report"]

    def run(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "torchpart", *arguments], cwd=tmp_path, capture_output=True, text=True
        )

    assert run(*fit, "--set=model.kernel=exponential", "--set=inference.draws=20", *plugins).returncode == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["model"] == "sparse_mixture"
    assert (
        "not registered" in run("summary", "run").stderr and "sparse_mixture" in run("summary", "run", *plugins).stdout
    )
