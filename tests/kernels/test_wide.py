import numpy as np
import pytest

import torchpart as tp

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
    return tp.MFM(kernel=kernel or tp.DiagonalGaussian())._resolve(as_data(values)).kernel


WIDTHS = [30, 256, pytest.param(100, marks=pytest.mark.slow), pytest.param(1000, marks=pytest.mark.slow)]


@pytest.mark.thorough
@pytest.mark.parametrize("variables", WIDTHS)
def test_clear_clusters_are_found(variables):
    values, truth = two_clusters(variables)
    fit = fitted(values, **({"chains": 8, "warmup": 250} if variables > 256 else {}))
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], truth) > 0.9


@pytest.mark.thorough
@pytest.mark.parametrize("variables", WIDTHS)
def test_noise_is_one_cluster(variables):
    assert fitted(np.random.default_rng(0).normal(size=(ROWS, variables))).summary()["clusters"]["observations"] == 1


@pytest.mark.parametrize("variables", [50, 300])
def test_the_vague_prior_stays_for_noise_for_heavy_tails_and_for_correlation(variables):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(ROWS, variables))
    for values in (noise, rng.standard_t(2, noise.shape), noise + 0.5 * rng.normal(size=(ROWS, 1))):
        kernel = kernel_for(values)
        assert (kernel.mean_precision, kernel.degrees_of_freedom) == (0.01, 3)


def test_a_narrow_table_keeps_its_prior_and_typed_keys_are_kept():
    values, _ = two_clusters(256)
    assert kernel_for(values).mean_precision > 1 and kernel_for(values[:, :20]).mean_precision == 0.01
    assert kernel_for(values, tp.DiagonalGaussian(mean_precision=0.5)).mean_precision == 0.5
    typed = kernel_for(two_clusters(500)[0], tp.DiagonalGaussian(scale=2))
    assert (typed.scale, typed.degrees_of_freedom) == (2, 3)


def test_full_covariances_on_few_rows_get_a_note():
    data = as_data(two_clusters(30)[0])
    assert "diagonal_gaussian" in tp.MFM(kernel=tp.Gaussian())._resolve(data)._notes(data)[0]
    assert not tp.MFM()._resolve(data)._notes(data)
