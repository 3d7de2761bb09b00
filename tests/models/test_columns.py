"""Gaps, exposures, regressions and mixed columns, against exact posteriors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_mean_matches, assert_sweeps_on_meta
from tests.reference import grouped, hdp, temporal, views
from tests.reference.columns import CASES, GAUSSIAN, TABLE, log_likelihoods, of_rows
from tests.reference.nested import enumerate_labels
from tests.reference.partitions import all_partitions
from torchpart.backends.passes import expect, expect_structured, runs_in_loops
from torchpart.models.bound import bind
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

MODELS = {
    "hmfm": tp.HMFM(component_rate=2.5, concentration=0.4, max_components=4),
    "hdp": tp.HDP(concentration=0.7, top_concentration=1.5, max_clusters=4),
    "fisan": tp.FiSAN(atoms=3, max_group_clusters=2, atom_concentration=0.3),
    "ndp": tp.NDP(max_atoms=2, max_group_clusters=2, atom_concentration=0.8, group_concentration=1.4),
}
MODELS["units"] = MODELS["hmfm"]
GROUP = TABLE["group"].to_numpy()
ANY = TABLE[["x"]].to_numpy()


def data_of(name, **roles):
    return tp.GroupedData.from_frame(TABLE, "group", **CASES[name].roles, **roles)


@cache
def prior_of(name):
    """The states, their log prior, and their rows' labels."""
    model, item = MODELS[name], TABLE["unit"].to_numpy() if name == "units" else np.arange(4)
    group = GROUP[np.unique(item, return_index=True)[1]]
    if name in ("fisan", "ndp"):
        shared = model if name == "fisan" else tp.CAM.from_table(tp.CAM.keys_among(model.to_table()))
        states, log_joint = enumerate_labels(replace(shared, kernel=GAUSSIAN), ANY, group)
        log_prior = log_joint - grouped.log_likelihoods(GAUSSIAN, ANY, item, states["observations"])
        states["observations"] += states["groups"][:, group] * (model.max_atoms if name == "ndp" else 0)
        return states, log_prior, states["observations"]
    if name == "hdp":
        labels = grouped.all_labels(model.max_clusters, len(group))
        return {"observations": labels}, np.array([hdp.log_prior(model, group, state) for state in labels]), labels
    labels = all_partitions(len(group))
    log_prior = np.log([grouped.hmfm_prior(model, group, state) for state in labels])
    return {"observations": labels}, log_prior, labels[:, item]


def problem(name, model):
    states, log_prior, labels = prior_of(model)
    data = data_of(name, unit="unit" if model == "units" else None)
    return replace(MODELS[model], kernel=CASES[name].kernel), data, states, log_prior + log_likelihoods(name, labels)


GROUPED = [(name, "hmfm") for name in CASES]
GROUPED += [("gaps", model) for model in ("hdp", "fisan", "ndp", "units")]
GROUPED += [("mixed gaps", "ndp"), ("regression", "units"), ("gaps in a rounded column", "units")]
GROUPED += [("gaps in a rounded column", "ndp")]


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("name", "model"), GROUPED)
def test_a_grouped_model_has_the_exact_posterior(name, model, engine):
    assert_fit_matches(*problem(name, model), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["gaps", "factors and gaps", "mixed gaps", "mixed", "regression"])
def test_views_have_the_exact_posterior(name, engine):
    model = tp.THDP(concentration=0.6, top_concentration=1.5, max_clusters=3, parents={"b": "a"}, kernel=GAUSSIAN)
    other, roles = TABLE[["whole"]].to_numpy(), dict(CASES[name].roles)
    states, log_joint = views.enumerate_thdp(model, {"a": ANY, "b": other})
    first = states["units"][:, 0]
    log_joint = log_joint - grouped.log_likelihoods(GAUSSIAN, ANY, np.arange(4), first) + log_likelihoods(name, first)
    data = tp.MultiViewData.from_frame(TABLE, {"a": roles.pop("values"), "b": ["whole"]}, **roles)
    model = replace(model, kernels={"a": CASES[name].kernel})
    assert_fit_matches(model, data, states, log_joint, engine=engine, chains=400)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["mixed gaps", "exposure"])
def test_a_panel_has_the_exact_posterior(name, engine):
    model = tp.TRPM(persistence=0.4, kernel=CASES[name].kernel)
    panel = TABLE.assign(unit=[0, 1, 0, 1], time=[1, 1, 2, 2])
    labels, _, prior = temporal.joint_prior(model, 2, 2)
    log_joint = np.log(prior.sum(1)) + log_likelihoods(name, (labels + np.array([[0], [2]])).reshape(len(labels), -1))
    data = tp.PanelData.from_frame(panel, "unit", "time", **CASES[name].roles)
    assert_fit_matches(model, data, {"units": labels}, log_joint, engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_a_row_without_its_value_adds_nothing_to_the_groups_regressions(engine):
    model = replace(MODELS["hmfm"], kernel=GAUSSIAN, coefficients={"mean": 0.0, "variance": 0.01})
    table = TABLE.assign(y=[1.0, 0.4, np.nan, -1.0], dose=TABLE["dose"] - 13)
    (states, log_prior, labels), seen = prior_of("hmfm"), np.array([0, 1, 3])
    y, dose = table[["y", "dose"]].to_numpy()[seen].T
    likelihoods, _, weights = grouped.regression_likelihoods(model, y, dose, GROUP[seen], np.arange(3), labels[:, seen])
    data = tp.GroupedData.from_frame(table, "group", ["y"], covariates=["dose"])
    fit = assert_fit_matches(model, data, states, log_prior + np.log(likelihoods @ weights), engine=engine)
    assert fit.table("imputed")["row"].tolist() == [3]


@pytest.mark.thorough
def test_a_filled_value_has_its_exact_posterior_mean():
    """The last row has no x, and takes its cluster's posterior mean."""
    model, data, states, log_joint = problem("diagonal gaps", "hmfm")
    fit = assert_fit_matches(model, data, states, log_joint, engine="tensor")
    shared = states["observations"][:, :2] == states["observations"][:, 3:]
    means = (GAUSSIAN.mean_precision * GAUSSIAN.mean + shared @ [0.3, 2.9]) / (GAUSSIAN.mean_precision + shared.sum(1))
    imputed, exact = fit.table("imputed"), special.softmax(log_joint) @ means
    assert imputed[["row", "variable"]].to_numpy().tolist() == [[2, "y_gap"], [3, "x_gap"], [4, "x_gap"], [4, "y_gap"]]
    assert_mean_matches(fit.trace("filled")[..., 2], exact)
    assert imputed["estimate"][2] == pytest.approx(exact, abs=0.15)


def family_of(name):
    variables = data_of(name).variables
    kernel = CASES[name].kernel.checked_resolve(variables)
    return (
        kernel.checked_family(variables, torch.device("cpu")),
        kernel.inputs_of(variables),
        kernel.filled_inputs_of(variables),
    )


WHOLE = [name for name in CASES if "gaps" not in name and "rounded" not in name]


@pytest.mark.parametrize("name", WHOLE)
def test_the_marginal_likelihood_is_exact(name):
    family, inputs, _ = family_of(name)
    for rows in [(0,), (1, 3), (0, 1, 2, 3)]:
        found = family.log_marginal(family.features(inputs[list(rows)]).sum(0))
        assert float(found) == pytest.approx(of_rows(name, rows), abs=1e-6)


@pytest.mark.parametrize("name", WHOLE)
def test_the_means_of_the_coefficients_and_parameters_are_those_of_the_draws(name):
    family, inputs, _ = family_of(name)
    statistics = 3 * family.features(inputs).sum(0, keepdim=True)
    atoms, expected = family.draw(statistics.expand(20_000, -1), Rng(0)), family.expectations(statistics)[0]
    assert torch.allclose(expected, tp.Family.expectations(family, statistics)[0])
    for draws, mean in ((atoms, expected), (family.parameters(atoms), family.expected_parameters(statistics))):
        assert ((draws.mean(0) - mean).abs() <= 4.5 * draws.std(0) / len(draws) ** 0.5 + 1e-12).all()


@pytest.mark.parametrize("name", ["gaps", "diagonal gaps", "factors and gaps", "mixed gaps"])
def test_the_quick_sum_over_gaps_is_that_of_without(name):
    family, inputs, filled = family_of(name)
    atoms = family.draw(family.features(filled).expand(2, -1, -1), Rng(0))
    features, quick = (
        family.features(family.blanked(inputs)),
        family._log_densities(atoms, inputs[None], 2),
    )
    for row, missing in enumerate(inputs.isnan()):
        assert torch.allclose(quick[:, row], family.without(atoms, missing) @ features[row])


@pytest.mark.parametrize(
    "kernel",
    [
        tp.Gaussian(),
        tp.FactorGaussian(loadings=[[1, 2, 1, 0, 1]]),
        tp.KnownVarianceGaussian(),
        tp.Poisson(),
        tp.NegativeBinomial(size=2),
    ],
)
def test_the_expected_features_of_rows_with_gaps_are_the_means_of_their_completions(kernel):
    rng, draws = np.random.default_rng(0), 20_000
    values = rng.poisson(rng.gamma(4, size=(12, 1)), (12, 5)) + (0 if kernel.discrete else rng.random((12, 5)))
    values = np.where(np.tri(12, 5, -6) + np.eye(12, 5)[:, ::-1], np.nan, values)[:10]
    data = tp.GroupedData.from_arrays(values, np.zeros(10))
    mixture = bind(tp.FiSAN(kernel=kernel), data).resolved().mixture(CPU)
    family, inputs = mixture.family, data.variables.values
    atom = family.draw(family.features(data.variables.filled).sum(0)[None, None], Rng(0))
    found = mixture.rows.expected_features(slice(None), atom, torch.ones(1, 10, 1, dtype=torch.float64))[0, 0]
    sums = family.features(family.impute(atom.expand(draws, 10, -1), inputs, Rng(1))).sum(1)
    is_close = (sums.mean(0) - found).abs() <= 4.5 * sums.std(0) / draws**0.5 + 1e-9
    assert is_close[: None if kernel.name == "gaussian" else -1].all()  # the others' last coefficient is a constant


@pytest.mark.parametrize(
    "kernel",
    [
        tp.Gaussian(),
        tp.Gaussian(resolution=[0.3, 0, 0.1, 1]),
        tp.DiagonalGaussian(resolution=0.2),
        tp.FactorGaussian(loadings=[[1, 2, 1, 0], [0, 1, -1, 1]]),
        tp.KnownVarianceGaussian(),
        tp.Poisson(),
        tp.Categorical(),
        tp.Mixed(parts=[{"columns": ["a", "c"], "kernel": "gaussian"}, {"columns": ["b", "d"], "kernel": "poisson"}]),
    ],
)
def test_the_compiled_passes_sum_gaps_out_as_the_tensor_passes_do(kernel):
    rng, draws = np.random.default_rng(0), Rng(0)
    frame = pd.DataFrame(rng.poisson(rng.gamma(4, size=(700, 1)), (700, 4)), columns=list("abcd"))
    frame = frame.mask(rng.random(frame.shape) < 0.4).assign(group=rng.choice(3, 700, p=[0.9, 0.09, 0.01]))
    data = tp.GroupedData.from_frame(frame, "group", list("abcd"))
    mixture = bind(tp.FiSAN(kernel=kernel), data).resolved().mixture(CPU)
    rows, family = mixture.rows, mixture.family
    atoms = family.expectations(draws.uniform((2, 5, 700)) ** 9 @ rows.features(slice(None)))[0]
    log_pi, log_omega = draws.normal((2, 1, 3)).log_softmax(2), draws.normal((2, 3, 5)).log_softmax(2)
    assert rows.gaps is not None and runs_in_loops("expect", rows)
    for run, weights in ((expect, [log_omega]), (expect_structured, [log_pi, log_omega])):
        compiled, plain = (either(rows, atoms, *weights) for either in (run, run.__wrapped__))
        torch.testing.assert_close(tuple(compiled), tuple(plain), rtol=1e-7, atol=1e-6)


VARIATIONAL = {"seed": 0, "progress": False, "restarts": 2, "refine": False}


@pytest.mark.parametrize("name", WHOLE)
def test_the_elbo_of_one_atom_is_the_marginal_likelihood(name):
    fit = tp.fit(
        tp.FiSAN(atoms=1, max_group_clusters=1, group_concentration=1, kernel=CASES[name].kernel),
        data_of(name),
        **VARIATIONAL,
    )
    assert fit.summary()["elbo"] == pytest.approx(of_rows(name, (0, 1, 2, 3)), abs=1e-5)


@pytest.mark.parametrize("family", ["structured", "mean_field"])
@pytest.mark.parametrize("name", ["gaps", "diagonal gaps", "factors and gaps", "mixed gaps"])
def test_with_gaps_the_elbo_rises_and_stays_below_the_evidence(name, family):
    model, data, _, log_joint = problem(name, "fisan")
    fit = tp.fit(model, data, family=family, **VARIATIONAL)
    assert (fit.trace("elbo").diff().nan_to_num() > -1e-9).all()
    assert fit.summary()["elbo"] < special.logsumexp(log_joint)


def test_with_gaps_in_separate_parts_the_elbo_of_one_atom_is_still_exact():
    model = tp.FiSAN(atoms=1, max_group_clusters=1, group_concentration=1, kernel=CASES["mixed gaps"].kernel)
    fit = tp.fit(model, data_of("mixed gaps"), **VARIATIONAL)
    assert fit.summary()["elbo"] == pytest.approx(of_rows("mixed gaps", (0, 1, 2, 3)), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "model"), [("mixed gaps", "fisan"), ("gaps", "units"), ("gaps in a rounded column", "hdp")]
)
def test_a_sweep_runs_on_the_meta_device(name, model):
    assert_sweeps_on_meta(
        replace(MODELS[model], kernel=CASES[name].kernel), data_of(name, unit="unit" if model == "units" else None)
    )


@pytest.mark.parametrize("kernel", [tp.NegativeBinomial(), tp.Regression(), tp.Mixed()], ids=lambda kernel: kernel.name)
def test_the_kernel_passes_its_checks(kernel):
    assert "posterior_predictive" in tp.check_kernel(kernel)
