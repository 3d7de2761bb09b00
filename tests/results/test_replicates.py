"""Replicates, imputations, marginal densities and predictive checks."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchpart as tp
from examples.new_kernel import Exponential
from torchpart.cli import main
from torchpart.config import build
from torchpart.models import MODELS
from torchpart.models.bound import bound_type
from torchpart.models.temporal.predict import NewSeries
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.results.predictive_checks import failures, in_words

RUN = {"engine": "tensor", "chains": 2, "warmup": 30, "draws": 50, "restarts": 2, "seed": 0, "progress": False}


def two_lines(rows, seed=0):
    """Within a cluster, y is x plus noise with a standard deviation of 0.5."""
    rng, second = np.random.default_rng(seed), np.arange(rows) % 2
    x = rng.normal(12 * second)
    kind = np.where(rng.random(rows) < 0.1 + 0.8 * second, "red", "blue")
    return pd.DataFrame({"site": np.arange(rows) % 3, "x": x, "y": rng.normal(x - 20 * second, 0.5), "kind": kind})


@pytest.fixture(scope="module")
def lines():
    return tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(two_lines(400), "site", ["x", "y", "kind"]), **RUN)


def assert_predicts(fit):
    given = fit.data.as_given
    frame, names = given.frame, given.roles.value_columns()
    copies = fit.replicate(3)
    assert copies["draw"].tolist() == np.arange(3).repeat(len(frame)).tolist() and copies[names].notna().all(axis=None)
    for name in given.roles.other_columns():
        pd.testing.assert_series_equal(copies[name][: len(frame)], frame[name])
    assert copies.equals(fit.replicate(3)) and not copies.equals(fit.replicate(3, seed=5))
    check = fit.predictive_check(40)
    assert len(check) and check["p_value"].between(0, 1).all() and (check["lower"] <= check["upper"]).all()
    new = frame.head(12).assign(**{names[0]: frame[names[0]].head(12).mask(np.arange(12) % 4 == 0)})
    gaps = fit.impute(new)
    assert len(gaps) >= new[names].isna().sum(axis=None).sum()
    assert (gaps["lower"].notna() | gaps.get("category", gaps["lower"]).notna()).all()
    first = fit.data.variables
    grid = first.decode(first.median[None])[first.names[:1]]
    assert (fit.density(grid)["density"] > 0).all()
    assert isinstance(given, tp.PanelData) == ("moves" in fit.tables)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_every_model_replicates_checks_and_imputes(name, tmp_path):
    scenario = dict(bound_type(MODELS[name]).demo)
    config = build({"data": {"simulate": scenario}, "model": {"name": name}}, [], tmp_path)
    assert_predicts(tp.fit(config.model, config.data, **RUN | {"warmup": 4, "draws": 15}))


def visits():
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(f"u{unit}", time) for unit in range(12) for time in (2, 4, 6)], columns=["who", "when"])
    table = table.assign(dose=rng.normal(size=36), days=rng.integers(1, 9, 36), kind=rng.choice(["a", "b", "c"], 36))
    table = table.assign(y=rng.normal(table["dose"]).round(1), count=rng.poisson(2 * table["days"]))
    return table.drop(index=[4, 20]).sample(frac=1, random_state=0).set_axis([f"r{at}" for at in range(34)])


def long(**roles):
    return lambda table: tp.PanelData.from_frame(table, "who", "when", **roles)


def wide(values):
    return lambda table: tp.PanelData.from_frame(
        table.pivot(index="who", columns="when", values=values), values=[2, 4, 6]
    )


def rows(**roles):
    return lambda table: tp.GroupedData.from_frame(table, "when", **roles)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "data_of"),
    [
        (tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=True)), long(values=["y"])),
        (tp.TRPM(), wide("y")),
        (tp.THDP(), wide("kind")),
        (tp.THDP(), long(values=["y", "kind"])),
        (tp.THDP(kernel="poisson"), long(values=["count"], exposure="days")),
        (tp.GriffithsMilneDDP(), wide("y")),
        (tp.WeightedDDP(), long(values=["y", "dose"])),
        (tp.LSBP(), long(values=["y"], covariates=["kind"])),
        (tp.HMFM(), rows(values=["y"], unit="who", covariates=["dose"])),
        (tp.HDP(kernel="regression"), rows(values=["y"], covariates=["dose", "kind"])),
        (tp.HDP(kernel="factor_gaussian"), rows(values=["y", "dose", "count"])),
        (tp.FiSAN(kernel="negative_binomial"), rows(values=["count"], exposure="days")),
        (tp.FiSAN(kernel=Exponential()), rows(values=["days", "count"])),
    ],
    ids=lambda case: getattr(case, "name", ""),
)
def test_every_kind_of_table_and_kernel(model, data_of):
    assert_predicts(tp.fit(model, data_of(visits()), **RUN | {"warmup": 4, "draws": 15}))


def test_replicates_keep_the_users_ids_index_and_rounding():
    table = visits().rename(columns={"y": "draw", "who": "cluster"})
    data = tp.GroupedData.from_frame(table.assign(draw=table["draw"].round() + 0.5), "cluster", ["draw", "kind"])
    copies = tp.fit(tp.FiSAN(), data, **RUN).replicate(2)
    assert copies["cluster_"].tolist() == table["cluster"].tolist() * 2 and copies["row"].max() == len(table)
    assert copies.iloc[:, -1].tolist() == table.index.tolist() * 2
    assert (copies["draw_"] % 1 == 0.5).all() and set(copies["kind"]) == {"a", "b", "c"}


def test_a_replicates_cluster_is_that_of_its_values(lines):
    copies = lines.replicate(10).query("0 < cluster < 3")
    means = lines.table("atoms").query("parameter == 'mean[x]'").set_index("cluster")["estimate"]
    np.testing.assert_allclose(copies.groupby("cluster")["x"].mean(), means[:2], atol=0.2)


def test_an_imputation_is_the_conditional_law(lines):
    found = lines.impute(pd.DataFrame({"site": [0, 1], "x": [1.0, 11.0]})).set_index(["variable", "row"])
    np.testing.assert_allclose(found.loc["y", "estimate"], [1, -9], atol=0.2)
    np.testing.assert_allclose(found.loc["y", "upper"] - found.loc["y", "lower"], 2 * 1.96 * 0.5, rtol=0.2)
    assert found.loc["kind", "category"].tolist() == ["blue", "red"]
    np.testing.assert_allclose(found.loc["kind", "probability"], 0.9, atol=0.06)
    assert lines.impute(two_lines(4)).empty
    with pytest.raises(tp.InputError, match="lacks the column 'y', but has 'Y'"):
        lines.impute(two_lines(4).rename(columns={"y": "Y"}))


@pytest.mark.parametrize("method", ["cavi", "gibbs"])
def test_a_marginal_density_is_the_integral_of_the_joint_one(method, data):
    fit = tp.fit(tp.FiSAN(), data, method=method, **RUN)
    steps = np.linspace(-15, 15, 201)
    for by in ("group", "group_cluster"):
        joint = fit.density(pd.DataFrame({"y1": 0.0, "y2": steps}), by)
        marginal = fit.density(pd.DataFrame({"y1": [0.0]}), by)
        assert list(marginal) == [by, "y1", "density", "lower", "upper"]
        np.testing.assert_allclose(joint.groupby(by)["density"].sum() * 0.15, marginal["density"], rtol=0.05, atol=1e-3)
    assert len(tp.plot.densities(fit, variable="y2", by="group_cluster").lines) == fit.summary()["clusters"]["groups"]


def test_a_gap_in_an_autoregression_has_its_exact_law():
    """With one cluster and a given η, the series is Gaussian."""
    panel = tp.PanelData.from_frame(tp.simulate("trpm_1", units=6, times=3), "unit", "time")
    model = tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=True))
    layers = tp.fit(model, panel, **RUN | {"warmup": 1, "draws": 2}).bound.new_sampler(CPU).layers
    draws, eta, sd = 4000, 0.8, 0.7
    z = torch.tensor([[1.0, torch.nan, 2.0]], dtype=torch.float64)
    means, ones = torch.zeros(draws, 3, 1, dtype=torch.float64), torch.ones(draws, 3, 1, dtype=torch.float64)
    labels = torch.zeros(draws, 1, 3, dtype=torch.int64)
    series = NewSeries(layers, means, sd * ones, layers.scaling.invert(z), labels, eta * ones[:, 0], Rng(0))
    series._draw_gaps(given_the_next=True)
    mean = (eta * 3 + (eta**2 - eta) * layers.origin) / (1 + eta**2)
    exact = stats.norm(mean, sd * np.sqrt((1 - eta**2) / (1 + eta**2)))
    assert stats.kstest(series.z[:, 0, 1], exact.cdf).pvalue > 1e-3


@pytest.mark.thorough
def test_replicates_of_views_keep_their_dependence():
    table = two_lines(120)
    fit = tp.fit(tp.THDP(), tp.MultiViewData.from_frame(table, values=["x", "y"]), **RUN | {"warmup": 150})
    copies = fit.replicate(20)
    assert ((copies["x"] > 6) == (copies["y"] < -4)).mean() > 0.9
    found = fit.impute(pd.DataFrame({"x": [0.0, 12.0]}))
    np.testing.assert_allclose(found["estimate"], [0, -8], atol=1)


def test_the_statistics_are_the_textbooks():
    table = visits()
    check = tp.fit(tp.HDP(), tp.GroupedData.from_frame(table, "when", ["y", "dose"]), **RUN).predictive_check(20)
    observed, y = check.set_index(["statistic", "variable"])["observed"], table["y"]
    assert observed["skewness", "y"] == pytest.approx(stats.skew(y))
    assert observed["kurtosis", "y"] == pytest.approx(stats.kurtosis(y, fisher=False))
    assert observed["correlation", "y with dose"] == pytest.approx(y.corr(table["dose"]))
    assert observed["between_groups", "y"] == pytest.approx(y.groupby(table["when"]).transform("mean").var() / y.var())


def test_a_check_says_what_fails_and_what_to_try(lines, tmp_path, capsys, monkeypatch):
    assert failures(lines.predictive_check()).empty
    model = tp.FSAN(atoms=1, kernel="diagonal_gaussian")
    one_line = tp.GroupedData.from_frame(two_lines(600)[::2], "site", ["x", "y"])
    wrong = tp.fit(model, one_line, out=tmp_path, report=False, **RUN)
    monkeypatch.setattr("torchpart.fits.fit.QUICK_DRAWS", 200)
    (sentence,) = in_words(wrong.predictive_check())
    assert "correlations, in x with y" in sentence and "correlations, in x with y" in wrong.report()
    assert main(["check", str(tmp_path)]) == 0 and sentence in capsys.readouterr().out


def test_a_model_without_memory_fails_on_the_lag_correlation():
    rng = np.random.default_rng(0)
    panel = tp.PanelData.from_arrays(rng.normal(rng.normal(size=(60, 1)), 0.3, (60, 4)))
    assert "lag_correlation" in set(
        failures(tp.fit(tp.GriffithsMilneDDP(), panel, **RUN).predictive_check())["statistic"]
    )


def test_a_large_table_is_checked_on_a_sample(lines):
    assert len(lines.checked(20).rows) == 133 and len(lines.checked(100).rows) == 400


def test_arviz_gets_replicates_of_a_variational_fit(lines):
    container = lines.to_arviz(posterior_predictive=True)
    assert container["posterior_predictive"]["y"].shape == (1, 1000, 400)
    np.testing.assert_array_equal(container["observed_data"]["y"], two_lines(400)["y"])


def test_a_column_may_have_the_name_of_a_trace():
    data = tp.GroupedData.from_frame(two_lines(30).rename(columns={"y": "concentration"}), "site", ["concentration"])
    container = tp.fit(tp.HMFM(), data, **RUN).to_arviz(posterior_predictive=True)
    assert container["posterior"]["concentration"].shape == (2, 50, 3)
    assert container["posterior_predictive"]["concentration"].shape == (1, 1000, 30)
