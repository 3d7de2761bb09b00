"""The DP and the models built on it, the hidden HDP, the LSBP, and the HMFM's other laws of M."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

import torchpart as tp
from tests.exact import (
    ENGINES,
    assert_chains_match,
    assert_fit_matches,
    assert_invariant,
    assert_mean_matches,
    assert_partitions_invariant,
    assert_sweeps_on_meta,
)
from tests.models.test_grouped import GROUP, KERNEL, REAL
from tests.reference import grouped, hdp, processes
from tests.reference.partitions import all_partitions
from torchpart.models.bound import bind, bound_type
from torchpart.models.covariate import lsbp
from torchpart.models.nested.dirichlet import BoundNestedModel
from torchpart.models.nested.hhdp import BoundHHDP
from torchpart.moves.sampler import Phase
from torchpart.ops.mixture import tally
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

Y, X, THREE_GROUPS = REAL[:, :1], np.array([0.5, -1.0, 2.0, 0.5, -0.3]), np.array([0, 1, 0, 2, 1])
LINES = tp.Regression(mean=0.2, mean_precision=0.5, slope_precision=0.7, degrees_of_freedom=4, scale=1.2)
STICKS = {"mean": [-0.3, 0.4], "variance": [1.5, 2.0], "centre": 0.2}
MODELS = {
    "dp": tp.DP(concentration=tp.Gamma(3, 2), kernel=KERNEL),
    "pitman-yor": tp.DP(concentration=tp.Gamma(3, 4), discount=0.6, max_clusters=15, kernel=KERNEL),
    "crowded pitman-yor": tp.DP(concentration=2, discount=0.3, max_clusters=3, kernel=KERNEL),
    "gm_ddp": tp.GriffithsMilneDDP(concentration=tp.Gamma(6, 4), specific_share=0.6, max_clusters=6, kernel=KERNEL),
    "crowded gm_ddp": tp.GriffithsMilneDDP(concentration=0.8, specific_share=0.4, max_clusters=3, kernel=KERNEL),
    "hhdp": tp.HHDP(
        concentration=tp.Gamma(3, 2), top_concentration=tp.Gamma(4, 2), max_atoms=4, max_group_clusters=3, kernel=KERNEL
    ),
    "lsbp": tp.LSBP(max_clusters=4, coefficients=STICKS, kernel=KERNEL),
    "lsbp of lines": tp.LSBP(max_clusters=3, coefficients=STICKS, kernel=LINES),
    "linear_ddp": tp.LinearDDP(concentration=1.3, kernel=LINES),
    "weighted_ddp": tp.WeightedDDP(concentration=1.3, kernel=KERNEL),
    "fixed components": tp.HMFM(components=3, concentration=tp.Gamma(3, 4), max_components=3, kernel=KERNEL),
    "listed components": tp.HMFM(components=[0.3, 0, 0.2, 0.5], concentration=0.6, max_components=4, kernel=KERNEL),
    "random components": tp.HMFM(
        components=tp.BetaNegativeBinomial(2, 3, 4), concentration=0.6, max_components=8, kernel=KERNEL
    ),
}


def log_likelihoods(model, states):
    if model.kernel is not LINES:
        values = np.column_stack([Y, X]) if model.name == "weighted_ddp" else Y
        return grouped.log_likelihoods(model.kernel, values, np.arange(5), states)
    of_rows = cache(lambda rows: processes.regression_log_marginal(LINES, X[list(rows)], Y[list(rows), 0], X))
    return np.array([sum(of_rows(tuple(np.flatnonzero(state == k))) for k in set(state)) for state in states])


def hidden_hdp_case(model):
    of_rows = tp.HDP(concentration=model.concentration, top_concentration=model.top_concentration, max_clusters=4)
    clusters, labels = grouped.all_labels(3, 3), grouped.all_labels(4, 5)
    sizes = [tuple(np.bincount(state, minlength=3)) for state in clusters]
    of_groups = np.log([hdp._stick_moment(counts, model.group_concentration) for counts in sizes])
    prior = [[hdp.log_prior(of_rows, vectors[THREE_GROUPS], state) for state in labels] for vectors in clusters]
    states = {"groups": clusters.repeat(len(labels), 0), "observations": np.tile(labels, (len(clusters), 1))}
    log_posterior = of_groups[:, None] + np.array(prior) + log_likelihoods(model, labels)
    return model, tp.GroupedData.from_arrays(Y, THREE_GROUPS), states, log_posterior.ravel()


def prior_of(model, labels, **options):
    if model.name == "lsbp":
        return processes.logit_sticks(model, X, labels)
    if model.name == "gm_ddp":
        return processes.griffiths_milne(model, GROUP, labels, **options)
    return (
        grouped.hmfm_prior(model, GROUP, labels)
        if model.name == "hmfm"
        else processes.pitman_yor(model, labels, **options)
    )


@cache
def case(name):
    if (model := MODELS[name]).name == "hhdp":
        return hidden_hdp_case(model)
    most = getattr(model, "max_clusters", None) or getattr(model, "max_components", 5)
    states = grouped.all_labels(most, 5) if model.name == "lsbp" else all_partitions(5)[all_partitions(5).max(1) < most]
    log_posterior = np.log([prior_of(model, state) for state in states]) + log_likelihoods(model, states)
    group, covariates = (
        GROUP if bound_type(model).has_groups else None,
        X if bound_type(model).needs_covariates else None,
    )
    return model, tp.GroupedData.from_arrays(Y, group, covariates=covariates), {"observations": states}, log_posterior


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("engine", ENGINES)
def test_the_samplers_have_the_exact_posterior(name, engine):
    assert_fit_matches(*case(name), engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["pitman-yor", "gm_ddp"])
def test_the_concentration_has_its_exact_mean_in_a_long_run(name, engine):
    model, data, states, log_posterior = case(name)
    fit = assert_fit_matches(model, data, states, log_posterior, engine=engine, chains=400, draws=1000, seed=1)
    means = [prior_of(model, state, power=1) / prior_of(model, state) for state in states["observations"]]
    assert_mean_matches(fit.trace("concentration"), special.softmax(log_posterior) @ means)


@pytest.mark.thorough
def test_the_hidden_hdps_public_methods_alone_have_the_exact_posterior(monkeypatch):
    for member in ("priors", "new_sampler"):
        monkeypatch.setattr(BoundHHDP, member, getattr(BoundNestedModel, member))
    assert_fit_matches(*case("hhdp"), engine="tensor")


def moved_by(name, move):
    """From labels, with the rest of the state drawn given them, to the labels after a `move` of the tensor sampler."""
    model, data, *_ = case(name)
    sampler, rng = bind(model, data).resolved().sampler("tensor", CPU), Rng(0)
    (step,) = (each.step for each in sampler.moves if each.name == move)

    def apply(before):
        labels = before["observations"][:, sampler.rows.order]
        statistics, counts = tally(sampler.rows, labels, sampler.slots)
        state = sampler.start(len(labels), rng)._replace(labels=labels, statistics=statistics, counts=counts)
        for _ in range(40):
            state = state._replace(**sampler.prior.update_weights(sampler.of_prior(state), counts, rng))
        for _ in range(8):
            state = step(state, rng, Phase(0))
        return {"observations": sampler.rows.in_table_order(state.labels)}

    return apply


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["pitman-yor", "crowded pitman-yor", "gm_ddp"])
def test_the_tensor_split_merge_alone_keeps_the_posterior(name):
    assert_partitions_invariant(moved_by(name, "split_merge"), *case(name)[2:])


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lsbp", "lsbp of lines"])
@pytest.mark.parametrize("move", ["reorder", "jump", "reversal"])
def test_each_of_the_lsbps_moves_alone_keeps_the_posterior(name, move, monkeypatch):
    for kind in ("LONG_RUNS", "ANY_RUNS"):
        monkeypatch.setattr(lsbp, kind, getattr(lsbp, kind)._replace(em_steps=2))  # any number is exact
    assert_invariant(moved_by(name, move), *case(name)[2:])


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["crowded pitman-yor", "crowded gm_ddp"])
def test_the_draw_of_labels_is_exact_without_split_merge_moves(name, monkeypatch):
    monkeypatch.setattr(tp.Move, "is_due", lambda move, phase: move.name != "split_merge")
    assert_fit_matches(*case(name), engine="tensor", chains=400, draws=600)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_held_clusters_keep_the_posterior_of_rows_with_gaps(engine):
    model, _, states, _ = case("crowded pitman-yor")
    values, labels = REAL.copy(), states["observations"]
    values[1, 0] = values[3, 1] = np.nan
    by_column = [
        grouped.log_likelihoods(KERNEL, column[seen, None], np.arange(seen.sum()), labels[:, seen])
        for column, seen in zip(values.T, ~np.isnan(values.T), strict=True)
    ]
    log_posterior = np.log([prior_of(model, state) for state in labels]) + sum(by_column)
    model = replace(model, kernel=tp.DiagonalGaussian(**{k: v for k, v in KERNEL.to_table().items() if k != "name"}))
    assert_fit_matches(model, tp.GroupedData.from_arrays(values), states, log_posterior, engine=engine)


@pytest.mark.parametrize("name", ["pitman-yor", "gm_ddp", "lsbp", "fixed components", "listed components"])
def test_draws_from_the_prior_have_its_law(name):
    model, data, states, _ = case(name)
    chances = np.array([prior_of(model, state) for state in states["observations"]])
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    drawn = tp.Prior(model, data).draw(20_000)["observations"]
    assert_chains_match({"observations": drawn[:, None]}, states, np.log(chances))


@pytest.mark.parametrize("name", ["pitman-yor", "gm_ddp", "hhdp", "lsbp of lines", "weighted_ddp", "listed components"])
def test_the_tensor_sweeps_never_wait_for_the_host(name):
    assert_sweeps_on_meta(*case(name)[:2])


@pytest.mark.parametrize("components", [3, [0.3, 0, 0.2, 0.5]], ids=str)
def test_the_tie_probability_follows_the_law_of_the_components(components):
    chances = np.array(components) if isinstance(components, list) else np.array([0, 0, 1])
    summary = tp.Prior(tp.HMFM(components=components, concentration=0.5)).summary(draws=2)
    assert summary["tie_probability"] == pytest.approx(chances @ (1 / np.arange(1, len(chances) + 1)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tp.DP(discount=1), "below 1"),
        (lambda: tp.GriffithsMilneDDP(specific_share=2), "from 0 to 1"),
        (lambda: tp.MFM(components=[0.5, 0.4]), "sum to 1"),
        (lambda: tp.MFM(components=2.5), "whole number"),
        (lambda: tp.fit(tp.HMFM(components=3, component_rate=2), case("gm_ddp")[1]), "leave model.component_rate out"),
        (lambda: tp.fit(tp.HMFM(components=5, max_components=3), case("gm_ddp")[1]), "leave model.max_components out"),
        (lambda: tp.fit(tp.DP(), case("gm_ddp")[1]), "use hdp"),
        (lambda: tp.fit(tp.LSBP(), case("dp")[1]), "needs data.covariates"),
        (lambda: tp.fit(tp.LSBP(coefficients={"mean": [0, 0, 0]}), case("lsbp")[1]), "each of intercept, x1"),
        (lambda: tp.fit(tp.LinearDDP(kernel="gaussian"), case("lsbp")[1]), "needs the regression kernel"),
        (lambda: tp.fit(tp.WeightedDDP(kernel="regression"), case("lsbp")[1]), "use linear_ddp"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(tp.InputError, match=message):
        make()
