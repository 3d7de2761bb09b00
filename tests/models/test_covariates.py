"""Densities, predictions and criteria given covariates, and panels as rows."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchpart as tp
from torchpart.models.bound import bind
from torchpart.ops.random import Rng
from torchpart.results.criteria import Pointwise, trimmed_lpml

RUN = {"engine": "tensor", "chains": 2, "warmup": 60, "draws": 40, "scouts": 0, "seed": 0, "progress": False}
BRIEF = RUN | {"warmup": 4, "draws": 4}
DEPENDENT_WEIGHTS = [tp.LSBP(max_clusters=3), tp.WeightedDDP(max_clusters=8)]


def switching(rows=120, seed=0):
    """y is near -3 where x is negative, and else near 3."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows) + 2 * np.sign(rng.normal(size=rows))
    return pd.DataFrame({"x": x, "y": rng.normal(3 * np.sign(x), 0.5)})


@cache
def fitted(model):
    data = tp.GroupedData.from_frame(switching(), values=["y"], covariates=["x"])
    return tp.fit(model, data, **RUN | {"chains": 4, "warmup": 150, "draws": 100})


@pytest.mark.parametrize("model", DEPENDENT_WEIGHTS, ids=lambda model: model.name)
def test_densities_and_predictions_are_given_the_covariates(model):
    fit, grid = fitted(model), np.linspace(-15, 15, 301)
    for x in (-2.5, 2.5):
        points = pd.DataFrame({"y": grid, "x": x})
        density = fit.density(points)["density"].to_numpy()
        assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)
        assert np.trapezoid(density * (np.sign(grid) == np.sign(x)), grid) > 0.9
        assert np.allclose(fit.predict(points)["log_density"], np.log(density))
    known, unknown = (fit.predict(pd.DataFrame({"x": [-2.5, 2.5], "y": y})) for y in ([-3, 3], np.nan))
    assert known["cluster"].tolist() == unknown["cluster"].tolist() and known["cluster"].nunique() == 2
    assert np.allclose(unknown["log_density"], 0)


@pytest.mark.parametrize("model", DEPENDENT_WEIGHTS, ids=lambda model: model.name)
def test_the_criteria_are_of_each_rows_value_given_its_covariates(model):
    fit = fitted(model)
    pointwise = fit.to_arviz(log_likelihood=True).log_likelihood["values"].to_numpy().reshape(-1, 120)
    predicted = fit.predict(switching())["log_density"]
    assert np.median(np.abs(np.log(np.exp(pointwise).mean(0)) - predicted)) < 0.05


@pytest.mark.parametrize("kind", [tp.GriffithsMilneDDP, tp.LSBP, tp.LinearDDP, tp.WeightedDDP])
def test_a_panel_is_fitted_as_rows_that_keep_their_ids(kind, tmp_path):
    table = tp.simulate("trpm_3", units=8, times=3).sample(frac=1, random_state=0).reset_index(drop=True)
    table.loc[5, "y1"] = np.nan
    fit = tp.fit(kind(), tp.PanelData.from_frame(table, "unit", "time", ["y1"]), out=tmp_path, report=False, **BRIEF)
    rows = fit.partition("observations")
    assert rows[["unit", "time"]].equals(table[["unit", "time"]]) and fit.table("imputed")["row"].tolist() == [6]
    assert tp.load(tmp_path).partition("observations").equals(rows)
    assert np.isfinite(fit.predict(table)["log_density"]).all()


def test_a_covariate_with_few_values_is_spread_over_its_step_but_never_drawn_within_it():
    data = tp.GroupedData.from_frame(switching().round(), values=["y"], covariates=["x"])
    model = bind(tp.WeightedDDP(), data).resolved().model
    kernel, drawn = model.kernel.without_rounding(bind(model, data).modelled().variables)
    assert model.kernel.resolution == [1, 1] and kernel.resolution == [0, 1] and drawn.tolist() == [1, 0]


def test_times_that_are_no_numbers_count_from_one():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=["wave10", "wave1", "wave2"])
    fit = tp.fit(tp.LinearDDP(), tp.PanelData.from_frame(wide), **BRIEF)
    assert fit.data.design.values[::6, 0].tolist() == [1, 2, 3] and "from 1 to 3" in fit.summary()["notes"][1]
    assert fit.partition("observations")["time"][::6].tolist() == ["wave1", "wave2", "wave10"]
    assert np.array_equal(fit.data.variables.values[12:, 0], wide["wave10"])


def visits():
    """Eight units, each seen on some day of three months, with values near 0, 3 and 6."""
    unit, month = np.divmod(np.arange(24), 3)
    days = [f"2020-{(1, 2, 12)[at]:02}-{day + 1:02}" for day, at in zip(unit, month, strict=True)]
    values = np.random.default_rng(0).normal(3 * month, 0.3)
    return pd.DataFrame({"id": unit, "day": days, "y": values, "month": month, "age": 20 + unit})


def by_month(table):
    return tp.PanelData.from_frame(table, "id", "day", ["y"], time_step="month")


@pytest.mark.parametrize("kind", [tp.GriffithsMilneDDP, tp.LinearDDP])
def test_new_tables_are_read_as_the_panel_was(kind, tmp_path):
    table = visits()
    tp.fit(kind(), by_month(table), out=tmp_path / "run", report=False, **RUN)
    fit = pickle.loads(pickle.dumps(tp.load(tmp_path / "run")))
    table.to_csv(tmp_path / "new.csv", index=False)
    for new in (table, tmp_path / "new.csv"):
        found = fit.predict(new)
        assert {"id", "day"} <= set(found) and found["cluster"].equals(fit.partition("observations")["cluster"])
    density = fit.density(pd.DataFrame({"y": 0.0, "day": ["2020-01-20", "2020-12-05"]}))["density"]
    assert density.iloc[0] > 5 * density.iloc[-1]
    shuffled = table.sample(frac=1, random_state=0).reset_index(drop=True)
    pd.testing.assert_frame_equal(fit.profile(shuffled), fit.profile(table))
    assert fit.profile(table[["id", "age"]].drop_duplicates())["count"].sum() == 24
    with pytest.raises(tp.InputError, match="fitted"):
        fit.predict(table.assign(day="2021-01-01"))


def test_only_fits_of_rows_in_one_order_get_the_error_of_their_difference():
    tables = visits(), visits().sort_values("month")
    first, other_order, grouped = (
        tp.fit(kind(), by_month(tables[at]), **RUN)
        for kind, at in ((tp.LinearDDP, 0), (tp.LinearDDP, 1), (tp.GriffithsMilneDDP, 0))
    )
    assert tp.compare([first, other_order], 100)["difference_se"].isna().sum() == 1
    assert tp.compare([first, grouped], 100)["difference_se"].notna().all()


def test_a_regression_on_whole_numbers_gets_a_note():
    data = tp.GroupedData.from_frame(switching().round({"y": 0}), values=["y"], covariates=["x"])
    assert "look rounded" in bind(tp.LinearDDP(), data).resolved().notes()[0]


def test_the_first_form_of_waic_and_the_trimmed_lpml():
    fit = fitted(DEPENDENT_WEIGHTS[0])
    usual, other = (tp.compare([fit], 200, **options).iloc[0] for options in ({}, {"waic_form": 1, "trim": 0.05}))
    assert usual["waic"] == fit.summary()["waic"] != other["waic"] and other["lpml"] > usual["lpml"]
    logs = Rng(0).normal((200, 3))
    sums, likelihoods = Pointwise.add(None, logs), np.exp(logs.numpy())
    density = np.log(likelihoods.mean(0)).sum()
    assert sums.criteria(1)["waic"] == pytest.approx(-2 * (density - 2 * (density - logs.mean(0).sum().item())))
    assert trimmed_lpml(logs, 0.05) == pytest.approx(-np.log((1 / np.sort(likelihoods, 0)[10:]).mean(0)).sum())
    for options in ({"waic_form": 3}, {"trim": 0.5}):
        with pytest.raises(tp.InputError, match=next(iter(options))):
            tp.compare([fit], **options)
