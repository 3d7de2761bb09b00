from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_invariant, assert_mean_matches, assert_sweeps_on_meta
from tests.reference import grouped as reference
from tests.reference import hdp
from tests.reference.partitions import all_partitions
from torchpart.backends import cpu, passes
from torchpart.models.bound import bind
from torchpart.models.grouped import hmfm_gibbs
from torchpart.models.grouped.hmfm_gibbs import HmfmGibbs
from torchpart.moves.sampler import Phase
from torchpart.ops.mixture import count, tally
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

GROUP = np.array([0, 1, 0, 1, 1])
REAL = np.array([[0.9, 1.4], [-1.2, -0.7], [1.5, 0.6], [0.3, -1.6], [-0.2, 0.4]])
PRIOR = {"mean": 0.1, "mean_precision": 0.4, "degrees_of_freedom": 4.0, "scale": 1.5}
KERNEL = tp.Gaussian(**PRIOR)
HMFM = tp.HMFM(component_rate=tp.Gamma(4, 2), concentration=tp.Gamma(3, 2), max_components=9, kernel=KERNEL)
FIXED = replace(HMFM, component_rate=2.5, concentration=0.4, max_components=4)
HDP = tp.HDP(concentration=tp.Gamma(3, 2), top_concentration=tp.Gamma(4, 2), max_clusters=4, kernel=KERNEL)
CASES = {
    "hmfm": (HMFM, REAL),
    "diagonal hmfm": (replace(HMFM, kernel=tp.DiagonalGaussian(**PRIOR)), REAL),
    "truncated hmfm": (FIXED, REAL[:, :1]),
    "poisson hmfm": (replace(FIXED, kernel=tp.Poisson(shape=0.8, rate=0.5)), np.array([[0.0], [6], [1], [3], [7]])),
    "hdp": (HDP, REAL),
    "fixed hdp": (replace(HDP, concentration=0.7, top_concentration=1.5), REAL[:, :1]),
}

ITEM = np.array([0, 0, 1, 2, 2, 2, 3, 4, 4])
MARKS = np.array([0.9, 1.6, -1.2, 1.5, 0.2, 0.8, -0.4, -1.9, 0.4])
X = np.array([0, 1, 1, 0.5, 2, 0, 0, 1, -1])
REPEATED = tp.GroupedData.from_arrays(MARKS, GROUP[ITEM], unit=ITEM // 2, covariates=X)
REGRESSION = replace(FIXED, concentration=0.15, coefficients={"mean": -0.3, "variance": 0.5})


@cache
def case(name):
    model, y = CASES[name]
    if model.name == "hdp":
        states = reference.all_labels(model.max_clusters, 5)
        prior = [hdp.log_prior(model, GROUP, partition) for partition in states]
    else:
        states = np.array([partition for partition in all_partitions(5) if partition.max() < model.max_components])
        prior = np.log([reference.hmfm_prior(model, GROUP, partition) for partition in states])
    log_posterior = prior + reference.log_likelihoods(model.kernel, y, np.arange(5), states)
    return model, tp.GroupedData.from_arrays(y, GROUP), {"observations": states}, log_posterior


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_the_samplers_have_the_exact_posterior(name, engine):
    assert_fit_matches(*case(name), engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_they_have_it_in_long_runs(name, engine):
    assert_fit_matches(*case(name), engine=engine, chains=500, warmup=200, draws=2000, seed=1)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_the_hmfms_hyperparameters_have_their_exact_means(engine):
    model, data, states, log_posterior = case("hmfm")
    fit = assert_fit_matches(model, data, states, log_posterior, engine=engine)
    traces = [fit.trace("component_rate"), fit.trace("concentration")[..., 0], fit.trace("components")]
    for which, trace in enumerate(traces):
        means = [
            reference.hmfm_prior(model, GROUP, partition, lambda *values, which=which: values[which])
            / reference.hmfm_prior(model, GROUP, partition)
            for partition in states["observations"]
        ]
        assert_mean_matches(trace, special.softmax(log_posterior) @ means)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("key", ["concentration", "top_concentration"])
@pytest.mark.thorough
def test_the_hdps_concentrations_have_their_exact_means(key, engine):
    model, data, states, log_posterior = case("hdp")
    prior = getattr(model, key)  # x Gamma(x | shape, rate) is shape / rate times Gamma(x | shape + 1, rate)
    tilted = replace(model, **{key: tp.Gamma(prior.shape + 1, prior.rate)})
    ratios = [
        hdp.log_prior(tilted, GROUP, partition) - hdp.log_prior(model, GROUP, partition)
        for partition in states["observations"]
    ]
    fit = assert_fit_matches(model, data, states, log_posterior, engine=engine)
    assert_mean_matches(fit.trace(key), prior.shape / prior.rate * special.softmax(log_posterior) @ np.exp(ratios))


@pytest.mark.thorough
def test_the_hmfms_tensor_split_merge_alone_keeps_the_posterior():
    model, y = CASES["truncated hmfm"]
    data, states = case("truncated hmfm")[1], reference.all_labels(4, 5)
    canonical = [pd.factorize(partition)[0] for partition in states]
    prior = cache(
        lambda partition: reference.hmfm_prior(model, GROUP, np.array(partition)) / special.perm(4, max(partition) + 1)
    )
    log_posterior = np.log([prior(tuple(partition)) for partition in canonical])
    log_posterior += reference.log_likelihoods(model.kernel, y, np.arange(5), states)
    sampler, rng = bind(model, data).resolved().sampler("tensor", CPU), Rng(0)
    rows = sampler.items.rows

    def apply(before):
        labels = before["observations"][:, rows.order]
        statistics, counts = tally(rows, labels, 4)
        state = sampler.start(len(labels), rng)._replace(labels=labels, statistics=statistics, counts=counts)
        for _ in range(10):
            state = sampler.split_merge(state, rng, Phase(0))
        return {"observations": rows.in_table_order(state.labels)}

    assert_invariant(apply, {"observations": states}, log_posterior)


def top_given(sampler, labels, rng):
    """Top weights drawn given the labels, and those labels in the order that comes with them."""
    top = sampler.hdp.start(len(labels), 1, rng)
    for sweep in range(15):
        top, order = sampler.hdp.update(top, count(sampler.rows, labels, 4), 5, rng, sweep)
        labels = order.argsort(1).gather(1, labels)
    return top, labels


def hdp_state(sampler, labels, rng):
    top, labels = top_given(sampler, labels[:, sampler.rows.order], rng)
    return sampler.start(len(labels), rng)._replace(labels=labels, **top._asdict())


@pytest.mark.thorough
def test_the_hdps_tensor_split_merge_alone_keeps_the_posterior():
    model, data, states, log_posterior = case("fixed hdp")
    sampler, rng = bind(model, data).resolved().sampler("tensor", CPU), Rng(0)
    rows = sampler.rows

    def apply(before):
        state = hdp_state(sampler, before["observations"], rng)
        labels, (statistics, counts) = state.labels, tally(rows, state.labels, 4)
        state = state._replace(statistics=statistics, counts=counts)
        for _ in range(10):
            state = sampler.split_merge(state, rng, Phase(0))
        assert (state.labels != labels).any(1).double().mean() > 0.5
        return {"observations": rows.in_table_order(state.labels)}

    assert_invariant(apply, states, log_posterior)


@cache
def regression_case():
    states = np.array([partition for partition in all_partitions(5) if partition.max() < 4])
    joint, slopes, weights = reference.regression_likelihoods(REGRESSION, MARKS, X, GROUP[ITEM], ITEM, states)
    joint *= weights * np.array([[reference.hmfm_prior(REGRESSION, GROUP, partition)] for partition in states])
    return {"observations": states}, np.log(joint.sum(1)), slopes, joint.sum(0) / joint.sum()


def with_the_same_slopes(sampler, state, *rest, allocate=HmfmGibbs.allocate):
    sampler.regression.draw = lambda *_: state.slopes
    return allocate(sampler, state, *rest)


@pytest.mark.thorough
@pytest.mark.parametrize("variant", [*ENGINES, "shifting in every sweep", "shifting alone"])
def test_repeated_measures_and_slopes_have_the_exact_posterior(variant, monkeypatch):
    if variant.startswith("shifting"):
        monkeypatch.setattr("torchpart.models.grouped.hmfm_gibbs.HmfmGibbs._stops", lambda *_: 3)
    if variant == "shifting alone":  # the slopes have no other way to move
        monkeypatch.setattr(HmfmGibbs, "allocate", with_the_same_slopes)
    states, log_posterior, slopes, probabilities = regression_case()
    engine = variant if variant in ENGINES else "tensor"
    fit = assert_fit_matches(REGRESSION, REPEATED, states, log_posterior, engine=engine)
    for group, trace in enumerate(fit.trace("coefficients")[..., 0].unbind(2)):
        assert_mean_matches(trace, probabilities @ slopes[:, group])
        assert_mean_matches(trace**2, probabilities @ slopes[:, group] ** 2)


def test_the_twins_draw_what_the_tensor_code_does(monkeypatch):
    monkeypatch.setattr(hmfm_gibbs, "REWEIGHTINGS", 10)
    table = tp.simulate("hmfm_repeated", groups=2, units=70, repeats=2)
    table["w"] = np.cos(np.arange(len(table)))
    data = tp.GroupedData.from_frame(table, "group", ["y1"], unit="unit", covariates=["x", "w"])
    ends = []
    for twins in (cpu.TWINS, passes.PLAIN):
        sampler, rng = bind(tp.HMFM(), data).resolved().sampler("tensor", CPU), Rng(0)
        with passes.using(twins):
            state = sampler.start(6, rng)
            for sweep in range(11):
                state = sampler.sweep(state, rng, Phase(sweep))
        ends.append(state)
    assert torch.equal(ends[0].labels, ends[1].labels)
    torch.testing.assert_close(ends[0].slopes, ends[1].slopes)


@pytest.mark.parametrize("model", [HDP, HMFM, REGRESSION])
def test_a_sweep_runs_on_the_meta_device(model, monkeypatch):
    monkeypatch.setattr(hmfm_gibbs, "REWEIGHTINGS", 1)
    assert_sweeps_on_meta(model, REPEATED if model is REGRESSION else case("hdp")[1])


@pytest.fixture(scope="module")
def repeated():
    table = tp.simulate("hmfm_repeated").query("unit != 3 or group != 2")
    table = table.assign(x=np.where(table["x"], "woman", "man"), y1=100 + 10 * table["y1"])
    data = tp.GroupedData.from_frame(table, "group", ["y1"], unit="unit", covariates=["x"])
    return table, tp.fit(tp.HMFM(), data, chains=4, warmup=300, draws=300, seed=0, progress=False)


@pytest.mark.thorough
def test_the_results_recover_the_truth_in_the_datas_units(repeated):
    table, fit = repeated
    units = table.drop_duplicates(["group", "unit"])
    found = fit.partition("observations")
    assert found[["group", "unit"]].to_numpy().tolist() == units[["group", "unit"]].to_numpy().tolist()
    assert tp.adjusted_rand_index(units["true_cluster"], found["cluster"]) == 1
    slopes = fit.table("coefficients")
    assert set(slopes["covariate"]) == {"x=woman"}
    np.testing.assert_allclose(slopes["estimate"], -10 - 2.5 * slopes["group"], atol=1.5)
    assert (slopes["lower"] < slopes["estimate"]).all() and (slopes["upper"] < slopes["lower"] + 3).all()
    counts = fit.table("cluster_counts").groupby("quantity")
    np.testing.assert_allclose(counts["probability"].sum(), 1)
    assert counts["value"].min().tolist() == [3, 3]
    density = fit.density(np.linspace(0, 200, 401)).groupby("group")["density"].sum() / 2
    np.testing.assert_allclose(density, 1, atol=0.01)


@pytest.mark.thorough
def test_the_tables_of_groups_and_paths_follow_the_point_estimate(repeated, tmp_path):
    fit = repeated[1]
    fit.save(tmp_path)
    found, loaded = fit.partition("observations"), tp.load(tmp_path)
    sizes = loaded.table("cluster_sizes").pivot(index="group", columns="cluster", values="size")
    assert (sizes.to_numpy() == pd.crosstab(found["group"], found["cluster"]).to_numpy()).all()
    paths = loaded.table("paths").set_index("unit")
    assert all(paths.loc[row.unit, str(row.group)] == row.cluster for row in found.itertuples())
    assert paths.isna().to_numpy().sum() == 1 and pd.isna(paths.loc[3, "2"])
    for _, rows in loaded.table("local_clusters").groupby("group"):
        assert tp.adjusted_rand_index(rows["cluster"], rows["local_cluster"]) == 1
        assert rows["local_cluster"].value_counts().sort_index().is_monotonic_decreasing


@pytest.mark.thorough
def test_without_groups_the_hmfm_is_a_mixture_of_finite_mixtures():
    states = np.array([partition for partition in all_partitions(5) if partition.max() < 4])
    log_posterior = np.log([reference.hmfm_prior(FIXED, 0 * GROUP, partition) for partition in states])
    log_posterior += reference.log_likelihoods(KERNEL, REAL, np.arange(5), states)
    assert_fit_matches(FIXED, tp.GroupedData.from_arrays(REAL), {"observations": states}, log_posterior)


def test_the_hyperprior_gives_the_papers_gamma_priors():
    table = tp.simulate("hmfm_3")
    model = tp.HMFM(hyperprior={"mean": 25, "variance": 3, "concentration": 0.000277})
    model = bind(model, tp.GroupedData.from_frame(table, "group")).resolved().model
    found = [*model.component_rate.to_table().values(), *model.concentration.to_table().values()]
    np.testing.assert_allclose(found, [208.33, 8.33, 13.89, 2007.78], rtol=2e-3)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["season"], "'season' cannot be estimated: it does not vary within any group"),
        (["x", "twice"], "'twice' cannot be estimated: within groups it is a linear function of x"),
        (["same"], "'same' cannot be estimated: every row is 'a'"),
        (["gap"], "column 'gap', row 2: the value is missing"),
        (["y"], "'y' is named more than once"),
    ],
)
def test_a_covariate_that_cannot_be_estimated_is_named(covariates, message):
    columns = {"season": 3 * GROUP[ITEM], "twice": 2 * X + GROUP[ITEM], "same": "a", "gap": np.where(X == 1, np.nan, X)}
    table = pd.DataFrame({"group": GROUP[ITEM], "y": MARKS, "x": X, **columns})
    with pytest.raises(tp.InputError, match=message):
        tp.fit(tp.HMFM(), tp.GroupedData.from_frame(table, "group", ["y"], covariates=covariates))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tp.FiSAN(), "fisan cannot use data.unit"),
        (tp.HDP(), "hdp cannot use data.covariates"),
        (tp.HMFM(kernel="known_variance_gaussian"), "needs one column of values and the gaussian kernel"),
        (tp.HMFM(coefficients={"mean": [1, 2]}), "model.coefficients.mean must be one number, or one for each of x1"),
        (tp.HMFM(component_rate=2, hyperprior={"mean": 5, "variance": 5, "concentration": 1}), "leave those two out"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(model, message):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(model, REPEATED)


@pytest.mark.thorough
def test_a_vague_prior_that_makes_the_concentration_huge_still_keeps_to_one_component():
    data = tp.GroupedData.from_arrays(np.random.default_rng(0).normal(size=30), np.arange(30) % 3)
    model = tp.HMFM(hyperprior={"mean": 1, "variance": 10, "concentration": 0.5}, max_components=10)
    fit = tp.fit(model, data, chains=16, warmup=200, draws=500, seed=0, progress=False)
    tiny = fit.trace("component_rate") < 1e-12
    assert tiny.any() and (fit.trace("components")[tiny] == 1).all()


@pytest.mark.thorough
def test_weights_held_in_single_precision_give_the_same_tables(data, monkeypatch):
    run = {"chains": 2, "warmup": 10, "draws": 10, "seed": 0, "progress": False}
    double = tp.fit(tp.HDP(), data, **run).table("weights")
    monkeypatch.setattr("torchpart.models.grouped.posterior.MOST_DOUBLE_WEIGHTS", 0)
    pd.testing.assert_frame_equal(tp.fit(tp.HDP(), data, **run).table("weights"), double, atol=1e-6, check_dtype=False)
