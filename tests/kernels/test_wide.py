import numpy as np
import pytest

import torchpart as tp
from torchpart.models.bound import bind

ROWS = 60


def as_data(values):
    return tp.GroupedData.from_arrays(values, np.zeros(len(values), int))


def two_clusters(variables, seed=0):
    """Ten standard deviations apart, in columns of unlike units."""
    rng, truth = np.random.default_rng(seed), np.arange(ROWS) % 2
    return rng.normal(10 / variables**0.5 * truth[:, None], size=(ROWS, variables)) * rng.lognormal(
        size=variables
    ), truth


def fitted(values, **inference):
    run = {"chains": 2, "warmup": 60, "draws": 30, "seed": 0, "progress": False, **inference}
    return tp.fit(tp.MFM(), as_data(values), **run)


def kernel_for(values, kernel=None):
    return bind(tp.MFM(kernel=kernel or tp.DiagonalGaussian()), as_data(values)).resolved().model.kernel


WIDTHS = [30, 100, 256, 1000]


@pytest.mark.thorough
@pytest.mark.parametrize("variables", WIDTHS)
def test_clear_clusters_are_found(variables):
    values, truth = two_clusters(variables)
    assert tp.adjusted_rand_index(fitted(values).partition("observations")["cluster"], truth) > 0.9


def faint(rows, variables, clusters, distance, tails=np.inf):
    """Values, truth and centres. Those are about `distance` apart, which is little in each variable."""
    rng, truth = np.random.default_rng(0), np.arange(rows) % clusters
    centres = rng.normal(size=(clusters, variables)) * distance / (2 * variables) ** 0.5
    noise = rng.standard_t(tails, (rows, variables)) if tails < np.inf else rng.normal(size=(rows, variables))
    return centres[truth] + noise, truth, centres


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(30, 300, 2, 9), (40, 2000, 3, 18), (150, 150, 2, 6), (80, 2000, 4, 18, 5)], ids=str)
def test_faint_clusters_are_neither_shattered_nor_merged(shape):
    values, truth, _ = faint(*shape)
    assert tp.adjusted_rand_index(fitted(values).partition("observations")["cluster"], truth) > 0.9


@pytest.mark.thorough
def test_the_intervals_of_faint_clusters_hold_their_means():
    values, _, centres = faint(ROWS, 1000, 2, 10)
    fit = fitted(values, draws=200)
    atoms = fit.table("atoms")
    means = atoms[atoms["parameter"].str.startswith("mean")]
    truth = np.array([centres[list(fit.partition("observations")["cluster"]).index(at)] for at in (1, 2)]).ravel()
    assert ((means["lower"] <= truth) & (truth <= means["upper"])).mean() > 0.9


def test_a_moved_mean_follows_the_columns_units():
    values, *_ = faint(30, 300, 2, 9)
    units = np.geomspace(0.01, 100, 300)
    mean = np.array(kernel_for(values).mean)
    assert np.abs(mean - values.mean(0)).mean() > 0.1
    np.testing.assert_allclose(kernel_for(values * units + 7).mean, mean * units + 7, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("variables", WIDTHS)
def test_noise_is_one_cluster(variables):
    assert fitted(np.random.default_rng(0).normal(size=(ROWS, variables))).summary()["clusters"]["observations"] == 1


def correlated(rows, variables, clusters, tails=np.inf):
    """Three common factors, and rows that are Student's t with so many degrees of freedom."""
    rng, truth = np.random.default_rng(1), np.arange(rows) % clusters
    within = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, variables)) + rng.normal(size=(rows, variables))
    within /= np.sqrt(rng.chisquare(tails, (rows, 1)) / tails) if tails < np.inf else 1
    return within + 1.5 * rng.normal(size=(clusters, variables))[truth], truth


@pytest.mark.parametrize(
    ("variables", "clusters", "tails", "gaps"),
    [(100, 1, np.inf, 0), (30, 3, np.inf, 0), (60, 2, np.inf, 0.1), (100, 2, 10, 0), (300, 2, np.inf, 0)],
)
@pytest.mark.thorough
def test_correlated_columns_are_not_cut_up(variables, clusters, tails, gaps):
    values, truth = correlated(150, variables, clusters, tails)
    values[np.random.default_rng(2).random(values.shape) < gaps] = np.nan
    fit = tp.fit(tp.FiSAN(max_group_clusters=1), as_data(values), seed=0, restarts=4, finalists=1, progress=False)
    assert fit.model.kernel.name == "factor_gaussian"
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], truth) > 0.97


@pytest.mark.parametrize("variables", [50, 300])
def test_the_pilot_finds_no_clusters_in_noise_in_heavy_tails_or_in_correlation(variables):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(ROWS, variables))
    for values in (noise, rng.standard_t(2, noise.shape), noise + 0.5 * rng.normal(size=(ROWS, 1))):
        assert kernel_for(values).mean_precision == 0.01


def test_typed_keys_are_kept():
    values, _ = two_clusters(256)
    for kind in (tp.DiagonalGaussian, tp.FactorGaussian):
        assert kernel_for(values, kind(mean_precision=0.5)).mean_precision == 0.5
    typed = kernel_for(values, tp.DiagonalGaussian(scale=2))
    assert (typed.scale, typed.degrees_of_freedom) == (2, 3)


def test_full_covariances_on_few_rows_get_a_note():
    data = as_data(two_clusters(30)[0])
    assert "diagonal_gaussian" in bind(tp.MFM(kernel=tp.Gaussian()), data).resolved().notes()[0]
    assert not bind(tp.MFM(), data).resolved().notes()
