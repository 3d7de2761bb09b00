import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchpart as tp
from tests.reference.kernels import log_marginal, normal_wishart_posterior
from torchpart.fits.sampled import SampledFit
from torchpart.ops.random import Rng
from torchpart.results.criteria import Pointwise
from torchpart.storage.record import Record


@pytest.fixture(scope="module")
def table():
    table = tp.simulate("fisan_univariate", rows_per_group=80).sample(frac=1, random_state=0)
    return table.assign(y1=1000 + 10 * table["y1"])


def sample(model, data, **options):
    return tp.fit(
        model,
        data,
        **{"method": "gibbs", "chains": 4, "warmup": 150, "draws": 150, "seed": 0, "progress": False, **options},
    )


@pytest.fixture(scope="module")
def fit(table):
    return sample(tp.FiSAN(atom_concentration=0.005), tp.GroupedData.from_frame(table, "group"))


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_the_estimates_follow_the_table(fit, table, loss):
    rows = fit.partition("observations", loss)
    assert tp.adjusted_rand_index(rows["cluster"], table["true_cluster"]) > 0.97 and rows["probability"].mean() > 0.9
    truth = table.drop_duplicates("group")["true_group_cluster"]
    assert tp.adjusted_rand_index(fit.partition("groups", loss)["cluster"], truth) == 1
    assert fit.credible_ball("observations", loss).radius > 0


def test_draws_are_compact_and_match_their_traces(fit):
    labels = fit.labels("observations")
    assert labels.shape == (4, 150, 480) and labels.dtype == torch.int8
    counts = labels[2, 7].unique(return_counts=True)[1]
    assert fit.trace("observations_clusters")[2, 7] == len(counts)
    assert fit.trace("observations_entropy")[2, 7] == pytest.approx(stats.entropy(counts))


def test_relabelled_parameters_cover_the_truth(fit):
    atoms = fit.table("atoms").query("parameter == 'mean[y1]' and size > 10").sort_values("estimate")
    np.testing.assert_allclose(atoms["estimate"], [950, 980, 1000, 1020, 1050], atol=2)
    weights = fit.table("weights").pivot(index="group_cluster", columns="cluster", values="estimate")
    rows = fit.partition("observations").merge(fit.partition("groups"), on="group")
    shares = pd.crosstab(rows["cluster_y"], rows["cluster_x"], normalize="index")
    np.testing.assert_array_equal(weights > 0.05, shares > 0.05)


def test_intervals_are_the_conjugate_ones_where_the_labels_are_certain():
    kernel = tp.Gaussian(mean_precision=0.01, mean=0, scale=1, degrees_of_freedom=3)
    y = np.random.default_rng(0).normal(size=(50, 1)) + 40 * (np.arange(50)[:, None] >= 30)
    fit = sample(tp.FiSAN(atoms=2, kernel=kernel), tp.GroupedData.from_arrays(y, [0] * 50), chains=10, warmup=10)
    assert fit.labels("observations")[:, 0, 0].unique().tolist() == [0, 1]  # so the chains do need relabelling
    for rows, row in zip(
        (y[:30], y[30:]), fit.table("atoms").query("parameter == 'mean[y1]'").itertuples(), strict=True
    ):
        precision, freedom, mean, scale = normal_wishart_posterior(kernel, rows, np.ones(len(rows)))
        law = stats.t(freedom, mean[0], (scale[0, 0] / precision / freedom) ** 0.5)
        assert law.cdf([row.lower, row.upper]) == pytest.approx([0.025, 0.975], abs=4 * (0.025 / 1000) ** 0.5)
    law = stats.beta(30.05, 20.05)
    assert fit.table("weights")["estimate"][0] == pytest.approx(law.mean(), abs=4 * law.std() / 1000**0.5)


def test_densities_have_bands(fit):
    density = fit.density(np.linspace(900, 1100, 201)).query("group == 3")
    assert density["density"].sum() == pytest.approx(1, abs=0.01)
    bulk = density[(density["y1"] - 1000).abs() < 12]
    assert bulk["density"].between(bulk["lower"], bulk["upper"]).all()
    assert pd.Series(stats.norm.pdf(bulk["y1"], 1000, 6), bulk.index).between(bulk["lower"], bulk["upper"]).mean() > 0.8


def test_running_sums_give_the_textbook_criteria():
    log_likelihoods = Rng(0).normal((50, 3, 7)) * 2 - 1e4
    sums = None
    for draw in log_likelihoods:
        sums = Pointwise.add(sums, draw)
    every = log_likelihoods.flatten(0, 1).numpy()
    penalty = every.var(0, ddof=1).sum()
    waic = -2 * (special.logsumexp(every, 0, b=1 / 150).sum() - penalty)
    expected = {"waic": waic, "waic_penalty": penalty, "lpml": -special.logsumexp(-every, 0, b=1 / 150).sum()}
    assert sums.criteria() == pytest.approx(expected, rel=1e-12)


def test_lpml_of_one_gaussian_is_its_leave_one_out_density():
    y, kernel = (
        np.random.default_rng(0).normal(size=(30, 1)),
        tp.Gaussian(mean_precision=0.01, mean=0, scale=1, degrees_of_freedom=3),
    )
    fit = sample(
        tp.FiSAN(atoms=1, kernel=kernel), tp.GroupedData.from_arrays(y, [0] * 30), chains=200, warmup=0, draws=50
    )
    exact = sum(log_marginal(kernel, y) - log_marginal(kernel, np.delete(y, row, 0)) for row in range(30))
    assert fit.summary()["lpml"] == pytest.approx(exact, abs=0.1)


def summary_with_planted_groups(fit, *places):
    arrays = {name: array.clone() for name, array in fit.record.arrays.items()}
    for place in places:
        arrays["labels/groups"][place] = torch.tensor([0, 0, 1, 1, 2, 2])  # the same sizes, so no trace can tell
    judged = SampledFit.judge(fit.bound, Record(fit.record.inference, dict(fit.record.facts), arrays))
    judged.add_estimates()
    return judged.summary()


def test_a_well_mixed_fit_converges_and_one_with_a_stray_chain_or_rare_crossings_does_not(data):
    fit = sample(tp.FiSAN(atom_concentration=1e-4), data, draws=300)
    assert fit.summary()["converged"] and not fit.summary()["warnings"]

    summary = summary_with_planted_groups(fit, 2)
    assert not summary["converged"] and summary["stray_chains"] == {"groups": [2], "observations": []}
    apart, too_few = summary["warnings"][:2]
    assert "the similarities of the groups" in too_few and "different partitions of the groups" in apart

    summary = summary_with_planted_groups(fit, *((chain, slice(105 + 30 * chain)) for chain in range(4)))
    assert not summary["converged"] and not any(summary["stray_chains"].values())
    (warning,) = summary["warnings"]
    assert "fewer than 100 independent ones for the similarities of the groups" in warning


def test_a_full_truncation_and_a_used_last_stick_warn(data):
    with pytest.warns(tp.TorchpartWarning, match=r"fill 3 of the 3 clusters that model\.atoms"):
        sample(tp.FiSAN(atoms=3), data, warmup=10, draws=10)
    with pytest.warns(tp.TorchpartWarning, match=r"reach the last of the 20 clusters that model\.max_group_clusters"):
        sample(tp.FiSAN(max_group_clusters=20, group_concentration=30), data, warmup=200, draws=50)


def test_a_saved_run_opens_whole(fit, tmp_path):
    fit.save(tmp_path)
    loaded = tp.load(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert loaded.summary() == fit.summary() == summary
    assert set(summary["diagnostics"]["log_likelihood"]) == {"rhat", "ess_bulk", "ess_tail"}
    assert torch.equal(loaded.labels("groups"), fit.labels("groups"))
    for read in (lambda f: f.partition("groups"), lambda f: f.table("atoms"), lambda f: f.diagnostics()):
        pd.testing.assert_frame_equal(read(loaded), read(fit))


def test_arviz_gets_the_traces(fit):
    posterior = fit.to_arviz().posterior
    np.testing.assert_array_equal(posterior["group_concentration"], fit.trace("group_concentration"))
    assert posterior["log_likelihood"].dims == ("chain", "draw")
