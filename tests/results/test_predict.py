"""A prediction must be the posterior of a data set that has the new item too."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchpart as tp
from tests.models.test_nested_gibbs import FISAN, GROUP, PRIOR, REAL
from tests.reference import hdp
from tests.reference.kernels import log_marginal
from tests.reference.nested import enumerate_labels
from tests.reference.views import enumerate_thdp
from torchpart.cli import main
from torchpart.config import build
from torchpart.models import MODELS
from torchpart.models.bound import bound_type

RUN = {"method": "gibbs", "chains": 100, "warmup": 50, "draws": 100, "seed": 0, "progress": False}
MONTE_CARLO = 0.08
"""Of a log density from 10,000 draws whose densities vary by twice their mean: some four standard errors."""


@pytest.fixture
def every_draw(monkeypatch):
    monkeypatch.setattr("torchpart.results.parameters.PARAMETER_DRAWS", 10_000)


def frame(rows, groups):
    return pd.DataFrame(rows, columns=["y1", "y2"]).assign(group=groups)


def test_a_nested_models_densities_are_ratios_of_evidences(every_draw):
    fit = tp.fit(FISAN, tp.GroupedData.from_arrays(REAL[:4], GROUP[:4]), **RUN)

    def evidence(rows, groups):
        return special.logsumexp(
            enumerate_labels(FISAN, np.vstack([REAL[:4], *rows]), np.r_[GROUP[:4], groups].astype(int))[1]
        )

    known, new = fit.predict(frame(REAL[[4, 4]], [1, 9]))["log_density"]
    assert known == pytest.approx(evidence([REAL[4]], [1]) - evidence([], []), abs=MONTE_CARLO)
    assert new == pytest.approx(evidence([REAL[4]], [3]) - evidence([], []), abs=MONTE_CARLO)
    (both,) = fit.predict(frame(REAL[[4, 0]], [9, 9]), "groups")["log_density"]
    assert both == pytest.approx(evidence(REAL[[4, 0]], [3, 3]) - evidence([], []), abs=2 * MONTE_CARLO)


@pytest.mark.thorough
def test_the_hdps_densities_are_ratios_of_evidences(every_draw):
    model = tp.HDP(max_clusters=3, concentration=1.5, kernel=tp.Gaussian(**PRIOR))
    fit = tp.fit(model, tp.GroupedData.from_arrays(REAL[:3], GROUP[:3]), **RUN)

    def evidence(y, groups):
        return special.logsumexp(
            [
                hdp.log_prior(model, groups, labels) + sum(log_marginal(model.kernel, y[labels == k]) for k in range(3))
                for labels in map(np.array, product(range(3), repeat=len(y)))
            ]
        )

    exact = [evidence(REAL[:4], np.r_[GROUP[:3], new_group]) - evidence(REAL[:3], GROUP[:3]) for new_group in (0, 2)]
    np.testing.assert_allclose(fit.predict(frame(REAL[[3, 3]], [0, 2]))["log_density"], exact, atol=MONTE_CARLO)


@pytest.mark.thorough
@pytest.mark.parametrize("last", [[0.5, -0.3], [0.5, np.nan]])
def test_a_new_units_density_is_a_ratio_of_evidences(last):
    y = np.array([[0.9, 1.4], [-1.2, -0.7], last])
    model = tp.THDP(max_clusters=2, concentration=0.7, top_concentration=1.0, kernel=tp.Gaussian(**PRIOR))
    fit = tp.fit(model, tp.MultiViewData.from_arrays({"a": y[:2, 0], "b": y[:2, 1]}), **RUN)
    before, after = (enumerate_thdp(fit.model, {"a": y[:n, :1], "b": y[:n, 1:]})[1] for n in (2, 3))
    exact = special.logsumexp(after) - special.logsumexp(before)
    np.testing.assert_allclose(fit.predict(y[2:])["log_density"], exact, atol=MONTE_CARLO)


@pytest.mark.thorough
@pytest.mark.parametrize("kernel", ["gaussian", {"ar_observations": True}])
def test_a_new_paths_density_integrates_to_one(kernel):
    data = tp.PanelData.from_frame(tp.simulate("trpm_1", units=10, times=2), "unit", "time", ["y1"], standardize=True)
    kernel = tp.Gaussian(mean_precision=1, degrees_of_freedom=10) if kernel == "gaussian" else kernel
    fit, spread = tp.fit(tp.TRPM(kernel=kernel), data, **RUN | {"chains": 2, "draws": 10}), data.frame["y1"].std()
    grid = data.frame["y1"].mean() + spread * np.linspace(-14, 14, 2000)
    new = pd.DataFrame(
        {"unit": np.arange(4000) // 2, "time": [1, 2] * 2000, "y1": np.c_[0 * grid + grid[1000], grid].ravel()}
    )
    joint, first = (np.exp(fit.predict(frame).query("time == 1")["log_density"]) for frame in (new, new[:1]))
    assert np.trapezoid(joint, grid) == pytest.approx(first[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_puts_copies_of_its_items_where_it_put_them(name):
    config = build(
        {"data": {"simulate": bound_type(MODELS[name]).demo}, "model": {"name": name}},
        bound_type(MODELS[name]).demo_settings,
        None,
    )
    fit = tp.fit(config.model, config.data, chains=2, warmup=60, draws=15, restarts=4, seed=0, progress=False)
    table, estimate = fit.predict(config.data.frame), fit.partition(list(fit.summary()["clusters"])[-1])
    chances, ids = table.filter(like="cluster_"), list(estimate)[: estimate.columns.get_loc("cluster")]
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    pd.testing.assert_frame_equal(table[ids], estimate[ids])
    assert (chances.iloc[:, 1:].to_numpy().argmax(1) + 1 == estimate["cluster"]).mean() > 0.9


@pytest.mark.parametrize("model", [tp.FiSAN(), tp.HDP(), tp.HMFM()], ids=lambda model: model.name)
@pytest.mark.slow
def test_a_new_groups_rows_inform_one_another(model):
    rng = np.random.default_rng(0)
    data = tp.GroupedData.from_arrays(rng.normal(np.repeat([-2.5, 2.5], 200)), np.arange(400) // 50)
    model = replace(model, kernel=tp.KnownVarianceGaussian(variance=1))
    fit = tp.fit(model, data, chains=4, warmup=100, draws=50, seed=0, progress=False)
    new = pd.DataFrame({"y1": [0.0, 0.0, *[-2.5] * 20, *[2.5] * 20], "group": ["a", "b", *"a" * 20, *"b" * 20]})
    table = fit.predict(new)
    assert table["cluster"][0] == table["cluster"][2] != table["cluster"][22] == table["cluster"][1]
    assert table["probability"][:2].min() > 0.8


def test_a_variational_prediction_has_the_fits_density(data):
    fit, points = tp.fit(tp.FiSAN(), data, restarts=2, seed=0, progress=False), REAL.repeat(2, 0)
    density = fit.density(points).query("group == 3")["density"]
    np.testing.assert_allclose(np.exp(fit.predict(frame(points, 3))["log_density"]), density)
    groups = fit.predict(data.frame.assign(group=data.frame["group"] + 10)[::-1], "groups")
    assert groups["cluster"].tolist() == fit.partition("groups")["cluster"].tolist()[::-1]


def test_the_command_writes_csv_and_names_bad_rows(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tp.fit(tp.FiSAN(), data, restarts=1, refine=False, out="run", progress=False)
    (tmp_path / "new.csv").write_text("Y1;y2;group\n0,1;0;3\n")
    (tmp_path / "bad.csv").write_text("y1,y2\n0,0\n1,x\n")
    assert main(["predict", "run", "new.csv"]) == 0
    assert capsys.readouterr().out.startswith("row,group,cluster,probability,log_density,cluster_0,cluster_1")
    assert main(["predict", "run", "bad.csv"]) == 2 and "bad.csv: column 'y2', row 2" in capsys.readouterr().err


@pytest.mark.thorough
def test_compare_ranks_fits_and_agrees_with_the_sums(data):
    run = RUN | {"chains": 4, "draws": 100}
    fits = {
        "mixture": tp.fit(tp.HDP(), data, **run),
        "one cluster": tp.fit(tp.HDP(max_clusters=1), data, **run),
        "variational": tp.fit(tp.FiSAN(), data, restarts=2, seed=0, progress=False),
    }
    table = tp.compare(fits, draws=400)
    assert table.index[-1] == "one cluster" and table["loo_difference"].iloc[-1] > 5 * table["difference_se"].iloc[-1]
    np.testing.assert_allclose(table["loo"], -2 * table["lpml"], rtol=0.01)
    y, kernel = data.variables.values, fits["one cluster"].model.kernel
    family = kernel.checked_family(data.variables, torch.device("cpu"))
    features = family.features(y)
    exact = family.log_marginal(features.sum(0)) - family.log_marginal(features.sum(0) - features)
    assert table["loo"]["one cluster"] == pytest.approx(-2 * float(exact.sum()), abs=1)
    with pytest.raises(tp.InputError, match="different values"):
        tp.compare([fits["mixture"], tp.fit(FISAN, tp.GroupedData.from_arrays(REAL, GROUP), progress=False)])
