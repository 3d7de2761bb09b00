"""The default prior finds the clusters that are there, and no more."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchpart as tp
from torchpart.kernels.pilot import fit_pilot
from torchpart.models.bound import bind


def as_data(values, **options):
    return tp.GroupedData.from_arrays(values, np.zeros(len(values), int), **options)


def kernel_for(values, **options):
    return bind(tp.FiSAN(), as_data(values, **options)).resolved().model.kernel


def fitted(values):
    return tp.fit(tp.FiSAN(max_group_clusters=1), as_data(values), seed=0, restarts=8, finalists=1, progress=False)


def recovery(fit, truth, rows=slice(None)):
    return tp.adjusted_rand_index(fit.partition("observations")["cluster"].to_numpy()[rows], truth[rows])


def correlated(rng, rows=240):
    """Two clusters that differ only across the columns' common factor."""
    truth = np.arange(rows) % 2
    values = rng.normal(size=(rows, 1)) + 0.1 * rng.normal(size=(rows, 4))
    return values + 0.7 * truth[:, None] * [1, 0, 0, -1] / 2**0.5, truth


def test_clusters_are_found_among_correlated_columns_with_gaps():
    rng = np.random.default_rng(0)
    values, truth = correlated(rng)
    values[::9, 1] = values[4::9, 2] = np.nan
    assert recovery(fitted(values), truth) > 0.95


def test_a_far_cluster_hides_no_near_ones():
    truth = np.arange(240) % 3
    assert recovery(fitted(np.random.default_rng(1).normal(np.array([0, 9, 5000])[truth])), truth) == 1


@pytest.mark.parametrize("every", [200, 30, 7])
def test_far_values_set_no_scale_and_a_repeated_one_is_named(every):
    rng, truth, is_code = np.random.default_rng(2), np.arange(200) % 2, np.arange(200) % every == 0
    fit = fitted(np.c_[np.where(is_code, 99999, rng.normal(50 + 8 * truth)), rng.normal(size=200)])
    assert recovery(fit, truth, ~is_code) == 1
    assert any("99999 in y1" in note for note in fit.summary()["notes"]) == (every < 200)


@pytest.mark.thorough
def test_many_clear_clusters_are_found():
    truth = np.arange(640) % 16
    assert recovery(fitted(np.random.default_rng(3).normal(9 * np.c_[truth % 4, truth // 4])), truth) > 0.99


def test_the_prior_follows_the_columns_units():
    values, units = correlated(np.random.default_rng(4))[0], np.array([1e-3, 1, 50, 1e4])
    plain, scaled, standard = kernel_for(values), kernel_for(7 + values * units), kernel_for(values, standardize=True)
    np.testing.assert_allclose(scaled.scale, np.array(plain.scale) * np.outer(units, units), rtol=1e-4)
    np.testing.assert_allclose(standard.scale, plain.scale / np.outer(*[values.std(0, ddof=1)] * 2), rtol=1e-6)
    assert scaled.mean_precision == pytest.approx(plain.mean_precision, rel=1e-4)


def test_a_long_table_with_a_column_that_hardly_varies_has_a_prior():
    values = np.random.default_rng(5).normal(size=(50_000, 2))
    values[2:, 1] = 0
    assert np.linalg.eigvalsh(kernel_for(values).scale).min() > 0


@pytest.mark.parametrize(("rows", "variables"), [(30, 1), (30, 5), (30, 20), (100, 3)])
@pytest.mark.thorough
def test_the_pilot_finds_one_cluster_in_noise(rows, variables):
    tables = torch.from_numpy(np.random.default_rng(6).normal(size=(100, rows, variables)))
    assert sum(fit_pilot(table, table.new_zeros(variables))[0].is_cluster.sum() == 1 for table in tables) >= 95


@pytest.mark.thorough
@pytest.mark.parametrize("variables", [1, 3, 10])
def test_intervals_hold_for_small_clusters_whose_variances_differ_fourfold(variables):
    """The clusters are far apart, so each one's posterior is the conjugate one given its rows."""
    rng, size, variances, held = np.random.default_rng(7), 30, np.array([1, 2, 4]), []
    for _ in range(100):
        means = np.c_[16 * rng.permutation(3), 4 * rng.normal(size=(3, variables - 1))]
        values = rng.normal(means[:, None], variances[:, None, None] ** 0.5, (3, size, variables))
        kernel = kernel_for(values.reshape(-1, variables))
        prior, freedom = kernel.mean_precision, kernel.degrees_of_freedom + size - variables + 1
        offsets = values.mean(1) - kernel.mean
        scale = np.diag(np.atleast_2d(kernel.scale)) + size * (values.var(1) + prior / (prior + size) * offsets**2)
        centres = kernel.mean + size / (prior + size) * offsets
        of_means = stats.t.cdf(means, freedom, centres, (scale / freedom / (prior + size)) ** 0.5)
        held.append(
            abs(np.stack([of_means, stats.invgamma.cdf(variances[:, None], freedom / 2, scale=scale / 2)]) - 0.5)
        )
    assert (np.array(held) < 0.475).mean((0, 2, 3)).min() >= 0.9


def test_clusters_with_heavy_tails_in_many_variables_are_not_splintered():
    rng, truth = np.random.default_rng(11), np.arange(400) % 2
    values = rng.standard_t(10, (400, 20)) / np.sqrt(rng.chisquare(30, (400, 1)) / 30) + 1.5 * truth[:, None]
    assert recovery(fitted(values), truth) > 0.95


@pytest.mark.parametrize("kernel", [tp.KnownVarianceGaussian(), tp.Regression()], ids=lambda kernel: kernel.name)
def test_a_far_cluster_hides_no_near_ones_from_the_other_kernels(kernel):
    rng, truth = np.random.default_rng(12), np.arange(240) % 3
    frame = pd.DataFrame({"x": rng.normal(size=240), "y": rng.normal(np.array([0, 10, 1000])[truth]), "group": 0})
    roles = {"covariates": ["x"]} if kernel.name == "regression" else {}
    data, model = tp.GroupedData.from_frame(frame, "group", ["y"], **roles), tp.FiSAN(kernel=kernel)
    assert recovery(tp.fit(model, data, seed=0, restarts=8, finalists=1, progress=False), truth) > 0.98


def test_the_priors_are_of_what_groups_and_covariates_leave():
    rng, group = np.random.default_rng(13), np.arange(300) % 3
    x, errors = rng.normal(size=300), rng.normal(8 * (np.arange(300) % 2))
    frame = pd.DataFrame({"x": x, "y": 100 * (group - 1) * x + errors, "far": 1000 * group + errors, "group": group})
    lines = bind(tp.HMFM(), tp.GroupedData.from_frame(frame, "group", ["y"], covariates=["x"])).resolved().model.kernel
    assert 0.7 < np.squeeze(lines.scale) / (lines.degrees_of_freedom - 2) < 3
    symmetric = bind(tp.SHDP(), tp.GroupedData.from_frame(frame, "group", ["far"])).resolved().model.kernel
    assert symmetric.scale == pytest.approx([8 * errors.var()], rel=0.2)


def test_columns_of_two_values_are_categories():
    rng, truth = np.random.default_rng(8), np.arange(300) % 2
    items = pd.DataFrame(1 + (rng.random((300, 8)) < 0.1 + 0.8 * truth[:, None])).add_prefix("q")
    fit = fitted(items)
    assert fit.model.kernel.name == "categorical" and recovery(fit, truth) > 0.9
    for options in ({}, {"standardize": True}):
        parts = kernel_for(items.assign(x=rng.normal(size=300)), **options).parts
        assert [(part.kernel.name, len(part.columns)) for part in parts] == [("gaussian", 1), ("categorical", 8)]


def notes_on(model, data):
    return " ".join(bind(model, data).resolved().notes())


def test_a_pile_at_a_limit_is_named_but_not_a_rating_scale_or_a_skewed_column():
    rng = np.random.default_rng(9)
    columns = {"capped": rng.normal(size=300).clip(max=1), "rating": rng.integers(5, size=300)}
    frame = pd.DataFrame(columns | {"skewed": rng.exponential(9, 300).round(), "group": 0})
    notes = notes_on(tp.FiSAN(), tp.GroupedData.from_frame(frame, "group", list(frame)[:3]))
    assert "ceiling in capped" in notes and "rating" not in notes and "skewed" not in notes


def test_a_view_that_restates_another_is_named():
    rng = np.random.default_rng(10)
    first = rng.normal(50 + 20 * (np.arange(80) % 2)[:, None], size=(80, 2))
    views = {"raw": first, "noisy": first + rng.normal(size=(80, 2)), "logs": np.log(first)}
    notes = notes_on(tp.THDP(), tp.MultiViewData.from_arrays(views))
    assert "'raw' restates view 'logs'" in notes and "noisy" not in notes
