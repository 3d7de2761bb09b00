import numpy as np
import pytest

import torchpart as tp
from torchpart.models.bound import bind
from torchpart.ops.placement import CPU

SHORT = {"chains": 4, "warmup": 200, "draws": 250, "seed": 0, "progress": False}


def panel(table, values=("y1",), **roles):
    return tp.PanelData.from_frame(table, "unit", "time", list(values), **roles)


@pytest.fixture(scope="module", params=["hierarchical_normal", "gaussian"])
def drifting(request, tmp_path_factory):
    table, folder = tp.simulate("trpm_spatial"), tmp_path_factory.mktemp("run")
    table["y1"] = 1000 + 10 * table["y1"]
    gone = table.eval("(unit == 2 and time < 3) or (unit == 5 and time > 4) or (unit == 9 and time == 3)")
    data = panel(table[~gone].sort_values(["unit", "time"]), coordinates=["east", "north"])
    tp.fit(tp.TRPM(kernel=request.param), data, out=folder, **SHORT)
    return table, table[gone], tp.load(folder)


@pytest.mark.thorough
def test_tracks_follow_the_true_clusters_through_time(drifting):
    table, _, fit = drifting
    found, tracks = fit.partition("units"), fit.table("tracks")
    assert list(found) == ["unit", "time", "cluster", "probability", "probability_mcse", "index"]
    assert tp.adjusted_rand_index(tracks["track"], table["true_cluster"]) > 0.95
    assert tp.adjusted_rand_index(10 * tracks["time"] + tracks["track"], 10 * found["time"] + found["cluster"]) == 1
    by_time = found["cluster"].to_numpy().reshape(6, -1)
    lagged = fit.table("lagged_rand").set_index("lag")
    expected = np.mean([tp.adjusted_rand_index(by_time[time], by_time[time + 2]) for time in range(4)])
    assert lagged.loc[2, "of_point_estimates"] == pytest.approx(expected)
    assert lagged["estimate"].is_monotonic_decreasing


@pytest.mark.parametrize("truth", [0.3, 0.9])
@pytest.mark.slow
def test_the_persistence_is_recovered(truth):
    table = tp.simulate("trpm_1", units=100, times=10, persistence=truth)
    (found,) = tp.fit(tp.TRPM(), panel(table), **SHORT).table("persistence").itertuples()
    assert found.lower < truth < found.upper < found.lower + 0.25


@pytest.mark.thorough
def test_values_are_fitted_imputed_and_forecast_in_the_datas_units(drifting):
    table, gone, fit = drifting
    means = table.groupby(["time", "true_cluster"])["y1"].transform("mean")
    assert np.median(np.abs(fit.table("fitted")["estimate"] - means)) < 1
    imputed = fit.table("imputed").merge(gone, on=["time", "unit"])
    assert len(imputed) == 5 and imputed.eval("lower < y1 < upper < lower + 150").all()
    forecast, last = fit.table("forecast"), table.query("time == 6")
    assert (last["y1"].between(forecast["lower"].min(), forecast["upper"].max())).mean() > 0.9
    partition = fit.table("forecast_partition")
    assert (partition["cluster"] == fit.partition("units")["cluster"].to_numpy()[-60:]).all()
    assert 0.85 < partition["probability"].mean() < 1
    np.testing.assert_allclose(fit.density(np.arange(700, 1400, 2)).groupby("time")["density"].sum(), 0.5, atol=0.01)


@pytest.mark.slow
def test_the_forecast_depends_on_the_last_value_and_so_do_the_gaps():
    table = tp.simulate("trpm_3", units=20, times=30, correlation=0.9, noise=5.0)
    hidden = table.eval("time == 15 or (time == 30 and unit == 1)")
    fit = tp.fit(
        tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=True)),
        panel(table[~hidden | (table["unit"] == 20)]),
        **SHORT,
    )
    imputed = fit.table("imputed").merge(table, on=["time", "unit"])
    assert np.corrcoef(imputed["estimate"], imputed["y1"])[0, 1] > 0.85
    assert np.corrcoef(fit.table("forecast")["estimate"], table.query("time == 30")["y1"])[0, 1] > 0.85


@pytest.mark.thorough
@pytest.mark.parametrize("is_autoregressive", [False, True])
def test_the_defaults_do_not_depend_on_the_units(is_autoregressive):
    table, model = (
        tp.simulate("trpm_1", units=15),
        tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=is_autoregressive)),
    )
    fits = [
        tp.fit(model, panel(frame), **SHORT | {"warmup": 5, "draws": 5})
        for frame in (table, table.eval("y1 = 1e6 + 50 * y1"))
    ]
    assert (fits[0].labels("units") == fits[1].labels("units")).all()


@pytest.mark.parametrize("is_autoregressive", [False, True])
@pytest.mark.slow
def test_rounded_values_with_many_ties_keep_their_variance(is_autoregressive):
    table = tp.simulate("trpm_spatial").eval("y1 = floor(y1)")
    table.loc[table["time"] == 3, "y1"] = 4.0
    fit = tp.fit(tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=is_autoregressive)), panel(table), **SHORT)
    assert fit.model.kernel.min_cluster_sd == pytest.approx(0.5)
    assert fit.table("atoms").query("parameter == 'variance[y1]'")["lower"].min() >= 0.25
    assert fit.trace("log_likelihood").isfinite().all() and not fit.table("fitted").isna().any(axis=None)
    assert max(fit.summary()["clusters"]["units"]) <= 4


@pytest.mark.thorough
def test_units_that_never_change_are_named():
    values = np.random.default_rng(0).normal(size=(8, 20)) * (np.arange(8) > 2)[:, None]
    model = tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=True))
    fit = tp.fit(model, tp.PanelData.from_arrays(values), **SHORT | {"warmup": 600, "draws": 20})
    assert "at its limit for 3 of the units (1, 2, 3)" in fit.summary()["warnings"][-1]


@pytest.mark.thorough
def test_with_no_persistence_no_cluster_carries_on_and_a_full_truncation_still_has_a_density():
    model = tp.TRPM(persistence=0, max_clusters=2, concentration=5, kernel="gaussian")
    fit = tp.fit(model, panel(tp.simulate("trpm_spatial", units=10)), **SHORT | {"warmup": 10, "draws": 10})
    assert fit.table("forecast_partition").eval("cluster == 0 and probability == 1").all()
    np.testing.assert_allclose(fit.density(np.arange(-200, 200, 0.2)).groupby("time")["density"].sum(), 5, atol=0.05)


@pytest.mark.parametrize("kernel", ["gaussian", "poisson", "categorical"])
@pytest.mark.slow
def test_responses_may_be_multivariate_counts_or_categories(kernel):
    table, rng = tp.simulate("trpm_spatial"), np.random.default_rng(0)
    level = table["true_cluster"].map("ABC".index).to_numpy()
    table["y1"], table["y2"] = rng.poisson(1 + 12 * level**2), rng.poisson(30 - 14 * level)
    table["y2"] = table["y2"].mask(table.index % 50 == 0)
    if kernel == "categorical":
        table["y1"] = table["y2"] = table["true_cluster"].astype("category")
    fit = tp.fit(tp.TRPM(kernel=kernel), panel(table, ["y1", "y2"]), **SHORT)
    assert tp.adjusted_rand_index(fit.table("tracks")["track"], level) > 0.9
    assert len(fit.table("forecast")) == 120


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda table: tp.TRPM(persistence=1.2), "persistence must be from 0 to 1"),
        (lambda table: tp.TRPM(concentration=tp.Gamma(1, 1)), "must be a fixed number"),
        (lambda table: tp.TRPM(spatial={"degrees_of_freedom": 1}), "spatial.degrees_of_freedom must be greater than 1"),
        (lambda table: tp.fit(tp.TRPM(spatial=True), panel(table)), "model.spatial needs data.coordinates"),
        (lambda table: tp.fit(tp.TRPM(), panel(table.query("time == 1"))), "from 2 to 1,000 times"),
        (lambda table: tp.fit(tp.TRPM(kernel="hierarchical_normal"), panel(table, ["y1", "east"])), "one column"),
        (lambda table: tp.fit(tp.THDP(kernel="hierarchical_normal"), panel(table)), "for the trpm model only"),
        (lambda table: tp.fit(tp.THDP(), panel(table, coordinates=["east"])), "thdp cannot use data.coordinates"),
        (
            lambda table: tp.fit(
                tp.TRPM(kernel=tp.HierarchicalNormal(min_cluster_sd=2, max_cluster_sd=1)), panel(table)
            ),
            "min_cluster_sd must be less than max_cluster_sd",
        ),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(build, message):
    with pytest.raises(tp.InputError, match=message):
        build(tp.simulate("trpm_spatial"))


@pytest.mark.parametrize("persistence", [tp.Beta(1, 1), 1])
def test_every_other_chain_starts_with_each_time_apart_unless_no_unit_may_move(persistence):
    data = panel(tp.simulate("trpm_3"))
    state = bind(tp.TRPM(persistence=persistence), data).resolved().sampler("tensor", CPU).start(5, tp.Rng(0))
    is_lasting = (state.labels == state.labels[:, :1]).flatten(1).all(1)
    assert is_lasting.all() if persistence == 1 else is_lasting.diff().all()
    assert not state.stays[~is_lasting].any() and (state.persistence[~is_lasting] < 0.05).all()
