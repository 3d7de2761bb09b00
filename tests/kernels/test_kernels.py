import numpy as np
import pytest
import torch

import torchpart as tp
from tests.reference.kernels import PREDICTIVE, log_marginal, normal_wishart_posterior

PRIOR = {"mean": 0.5, "mean_precision": 0.3, "degrees_of_freedom": 6.5, "scale": 2.0}
RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(9, 3)) * [1, 5, 0.2] + [3, -2, 0]
CASES = {
    "gaussian": (tp.Gaussian(**PRIOR), REAL),
    "gaussian, one variable": (tp.Gaussian(**PRIOR), REAL[:, :1]),
    "diagonal": (tp.DiagonalGaussian(**PRIOR), REAL),
}
each_kernel = pytest.mark.parametrize(("kernel", "y"), CASES.values(), ids=CASES)


def bind(kernel, y, **options):
    variables = tp.GroupedData.from_arrays(y, **options)._variables
    family = kernel._resolve(variables)._family(variables, torch.device("cpu"))
    return family, family.features(variables.values)


@each_kernel
def test_the_marginal_and_the_predictive_are_the_textbook_ones(kernel, y):
    family, features = bind(kernel, y)
    assert family.log_marginal(features.sum(0)) == pytest.approx(log_marginal(kernel, y), abs=1e-9)
    assert family.log_marginal(features[0] * 0) == 0
    predictive = family.log_predictive(features[:-1].sum(0)[None], torch.tensor(y[-1:], dtype=torch.float64))
    assert predictive.item() == pytest.approx(PREDICTIVE[kernel.name](kernel, y[:-1], y[-1]), abs=1e-9)


@each_kernel
def test_expected_coefficients_are_the_gradient_of_the_marginal(kernel, y):
    family, features = bind(kernel, y)
    statistics = (0.7 * features.sum(0)).requires_grad_()
    (gradient,) = torch.autograd.grad(family.log_marginal(statistics), statistics)
    coefficients, marginal = family.expectations(statistics.detach())
    torch.testing.assert_close(features @ coefficients, features @ gradient)
    torch.testing.assert_close(marginal, family.log_marginal(statistics.detach()))


def test_parameters_are_in_the_datas_units():
    kernel, y = CASES["gaussian"]
    family, features = bind(kernel, y)
    _, freedom, mean, scale = normal_wishart_posterior(kernel, y, np.ones(len(y)))
    expected = np.concatenate([mean, scale[np.triu_indices(3)] / (freedom - 4)])
    np.testing.assert_allclose(family.expected_parameters(features.sum(0)), expected)
    assert family.parameter_names[2:5] == ["mean[y3]", "variance[y1]", "covariance[y1, y2]"]


@each_kernel
def test_standardize_puts_the_prior_on_the_scaled_columns(kernel, y):
    family, features = bind(kernel, y, standardize=True)
    spread = y.std(0, ddof=1)
    expected = log_marginal(kernel, (y - y.mean(0)) / spread) - len(y) * np.log(spread).sum()
    assert family.log_marginal(features.sum(0)) == pytest.approx(expected, abs=1e-9)


def test_a_large_offset_cancels_nothing():
    family, features = bind(tp.Gaussian(**{**PRIOR, "mean": 1e9 + 0.5}), REAL + 1e9)
    assert family.log_marginal(features.sum(0)) == pytest.approx(log_marginal(tp.Gaussian(**PRIOR), REAL), abs=1e-4)


def test_a_scale_matrix_is_used_whole():
    mixing = np.array([[1, 0, 0], [0.5, 2, 0], [-1, 1, 1]])
    family, features = bind(tp.Gaussian(**{**PRIOR, "mean": 0, "scale": 2 * mixing @ mixing.T}), REAL @ mixing.T)
    expected = log_marginal(tp.Gaussian(**{**PRIOR, "mean": 0}), REAL) - len(REAL) * np.log(2)
    assert family.log_marginal(features.sum(0)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (tp.Gaussian, {"degrees_of_freedom": 2}, "degrees_of_freedom must be greater than 2"),
        (tp.Gaussian, {"mean": [0, 1]}, "mean must be one number, or a list of 3"),
        (tp.Gaussian, {"mean": float("nan")}, "mean must be a finite number"),
        (tp.Gaussian, {"mean_precision": 0}, "mean_precision must be greater than 0"),
        (tp.Gaussian, {"scale": -1}, "scale must be greater than 0"),
        (tp.Gaussian, {"scale": np.eye(2)}, "3 by 3"),
        (tp.Gaussian, {"scale": np.ones((3, 3))}, "positive definite"),
        (tp.Gaussian, {"scale": np.tril(np.ones((3, 3)))}, "symmetric"),
        (tp.DiagonalGaussian, {"scale": np.eye(3) + 0.1}, "must be diagonal"),
    ],
)
def test_impossible_hyperparameters_are_named(kind, settings, message):
    with pytest.raises(tp.InputError, match=message):
        bind(kind(**settings), REAL)
