import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from tests.reference.kernels import PREDICTIVE, factor_covariance, log_marginal, normal_wishart_posterior
from torchpart.kernels.family import log_predictive, stacked
from torchpart.kernels.mixed import ProductFamily
from torchpart.ops.random import Rng

PRIOR = {"mean": 0.5, "mean_precision": 0.3, "degrees_of_freedom": 6.5, "scale": 2.0}
FACTORS = {"mean": 0.5, "mean_precision": 0.3, "degrees_of_freedom": 6.5, "variance": [1, 9, 0.3]}
FACTORS["loadings"] = [[1, -2, 0.1], [0.3, 1, 0]]
RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(9, 3)) * [1, 5, 0.2] + [3, -2, 0]
CASES = {
    "gaussian": (tp.Gaussian(**PRIOR), REAL),
    "gaussian, one variable": (tp.Gaussian(**PRIOR), REAL[:, :1]),
    "diagonal": (tp.DiagonalGaussian(**PRIOR), REAL),
    "factors": (tp.FactorGaussian(**FACTORS), REAL),
    "known variance": (tp.KnownVarianceGaussian(mean=0.5, mean_variance=4.0, variance=1.5), REAL),
    "poisson": (tp.Poisson(shape=1.5, rate=0.4), RNG.poisson([1, 6], size=(9, 2)).astype(float)),
    "categorical": (tp.Categorical(concentration=0.7), RNG.permuted(np.arange(18.0).reshape(2, 9).T % 3, axis=0)),
}
GAUSSIANS = [name for name, (kernel, _) in CASES.items() if "gaussian" in kernel.name]
each_kernel = pytest.mark.parametrize(("kernel", "y"), CASES.values(), ids=CASES)


def bind(kernel, y, **options):
    variables = tp.GroupedData.from_arrays(y, **options).variables
    family = kernel.checked_resolve(variables).checked_family(variables, torch.device("cpu"))
    return family, family.features(variables.values)


@each_kernel
def test_the_marginal_and_the_predictive_are_the_textbook_ones(kernel, y):
    family, features = bind(kernel, y)
    assert family.log_marginal(features.sum(0)) == pytest.approx(log_marginal(kernel, y), abs=1e-9)
    assert family.log_marginal(features[0] * 0) == 0
    predictive = log_predictive(family, features[:-1].sum(0)[None], torch.tensor(y[-1:], dtype=torch.float64))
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
def test_draws_have_the_posteriors_moments(kernel, y):
    family, features = bind(kernel, y)
    statistics = features[:6].sum(0)
    atoms = family.draw(statistics.expand(40_000, -1), Rng(0))
    log_densities = atoms @ features.T
    predictive = log_predictive(family, statistics[None], torch.tensor(y))[:, 0].exp()
    for draws, expected in (
        (family.parameters(atoms), family.expected_parameters(statistics)),
        (log_densities, features @ family.expectations(statistics)[0]),
        (log_densities.exp(), predictive),
    ):
        assert ((draws.mean(0) - expected).abs() < 4.5 * draws.std(0) / 200).all()


@each_kernel
def test_a_draw_runs_on_the_meta_device(kernel, y):
    variables = tp.GroupedData.from_arrays(y).variables
    family = kernel.checked_resolve(variables).checked_family(variables, torch.device("meta"))
    statistics = family.features(variables.values.to("meta"))
    assert family.draw(statistics, Rng(0, device="meta")).shape == family.expectations(statistics)[0].shape


@pytest.mark.parametrize("method", ["cavi", pytest.param("gibbs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["known_variance_gaussian", "poisson", "categorical"])
def test_each_kernel_clusters_a_file_with_its_defaults(name, method, tmp_path):
    rng, truth = np.random.default_rng(0), np.arange(120) % 2
    values = rng.poisson(2 + 30 * truth[:, None], size=(120, 6))
    if name == "categorical":
        values = np.array(["no", "yes"])[truth[:, None] ^ (rng.random((120, 6)) < 0.05)]
    pd.DataFrame(values, columns=list("abcdef")).assign(g=np.arange(120) % 4).to_csv(tmp_path / "t.csv")
    (tmp_path / "c.toml").write_text(
        f'data = {{ path = "t.csv", group = "g", values = {list("abcdef")} }}\n'
        f'model = {{ name = "fisan", kernel = "{name}" }}'
    )
    config = tp.read_config(tmp_path / "c.toml")
    tp.fit(config.model, config.data, method=method, seed=0, warmup=60, draws=40, out=tmp_path / "run", progress=False)
    fit = tp.load(tmp_path / "run")
    assert tp.adjusted_rand_index(truth, fit.partition("observations")["cluster"]) > 0.95
    assert fit.table("atoms")["estimate"].notna().all()
    first_row = fit.density(pd.DataFrame(values[:1], columns=list("abcdef")))["density"]
    assert first_row[0] > 10 * first_row[1]


@pytest.mark.parametrize("case", GAUSSIANS)
def test_standardize_puts_the_prior_on_the_scaled_columns(case):
    kernel, y = CASES[case]
    family, features = bind(kernel, y, standardize=True)
    spread = y.std(0, ddof=1)
    expected = log_marginal(kernel, (y - y.mean(0)) / spread) - len(y) * np.log(spread).sum()
    assert family.log_marginal(features.sum(0)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("missing", [[True, False, False], [True, False, True]])
def test_with_factors_a_row_with_gaps_has_the_gaussian_laws(missing):
    (kernel, y), missing = CASES["factors"], torch.tensor(missing)
    family, features = bind(kernel, y)
    atom, row = family.draw(features.sum(0), Rng(0)), torch.tensor(y[0]).masked_fill(missing, torch.nan)
    mean, multiple = family.parameters(atom).split([3, 1])
    covariance, seen = multiple * torch.tensor(factor_covariance(kernel)), ~missing
    law = torch.distributions.MultivariateNormal(mean[seen], covariance[seen][:, seen])
    found = family.features(family.blanked(row)) @ family.without(atom, missing)
    torch.testing.assert_close(found, law.log_prob(row[seen]))
    slopes = covariance[missing][:, seen] @ law.precision_matrix
    root = torch.linalg.cholesky(covariance[missing][:, missing] - slopes @ covariance[seen][:, missing])
    drawn = family.impute(atom.expand(40_000, -1), row, Rng(1))[:, missing]
    white = (drawn - mean[missing] - slopes @ (row - mean)[seen]) @ root.inverse().T
    assert white.mean(0).abs().max() < 0.02 and (white.T.cov() - torch.eye(len(root))).abs().max() < 0.03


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
        (tp.KnownVarianceGaussian, {"variance": [1, 0, 1]}, "variance must be greater than 0"),
        (tp.Poisson, {}, "column 'y1', row 1: .* is not a count"),
        (tp.Categorical, {"concentration": [1, 1]}, "a list of 3"),
    ],
)
def test_impossible_hyperparameters_are_named(kind, settings, message):
    with pytest.raises(tp.InputError, match=message):
        bind(kind(**settings), REAL)


@pytest.mark.parametrize("kind", [tp.Gaussian, tp.DiagonalGaussian])
def test_a_rounded_rows_density_is_its_mean_over_the_step_and_sums_over_a_gap(kind):
    variables = tp.GroupedData.from_arrays([[0.0, 1], [2, 0], [1, 3]]).variables
    plain, rounded = (
        kind(scale=2, resolution=steps).checked_resolve(variables).checked_family(variables, torch.device("cpu"))
        for steps in (0, [1, 0.5])
    )
    atom, row = plain.draw(plain.features(variables.values).sum(0), Rng(0)), variables.values[0]
    offsets = (torch.arange(200.0).double() + 0.5) / 200 - 0.5
    within = row + torch.cartesian_prod(offsets, offsets / 2)
    assert float(rounded.features(row) @ atom) == pytest.approx(float((plain.features(within) @ atom).mean()), abs=1e-3)
    line = torch.stack([0 * offsets + row[0], 40 * offsets], 1)
    summed = rounded.without(atom, torch.tensor([False, True])) @ rounded.features(
        torch.stack([row[0], rounded.blank_row[1]])
    )
    assert float(summed.exp()) == pytest.approx(float((rounded.features(line) @ atom).exp().sum() * 0.2), rel=1e-4)


def test_regressions_taken_together_agree_with_their_parts_in_a_stack_of_views_too():
    x, scales = np.random.default_rng(1).normal(size=(9, 2)), ([1.0, 4.0, 0.2], [3.0, 0.5, 1.0])
    variables = tp.GroupedData.from_arrays(REAL, covariates=x).variables
    kernels = [tp.Regression(scale=scale, degrees_of_freedom=9).checked_resolve(variables) for scale in scales]
    views = [kernel.checked_family(variables, torch.device("cpu")) for kernel in kernels]
    features = views[0].features(kernels[0].inputs_of(variables))
    statistics = features.cumsum(0)[[0, 3, 8]].expand(2, -1, -1)  # [view, atom, feature]
    family = stacked(views, torch.arange(2))
    expected = [ProductFamily.expectations(view, own) for view, own in zip(views, statistics, strict=True)]
    means, logs = map(torch.stack, zip(*expected, strict=True))
    torch.testing.assert_close(family.expectations(statistics), (means, logs))
    torch.testing.assert_close(family.log_marginal(statistics), logs)
    draws = family.draw(statistics.expand(10_000, -1, -1, -1), Rng(0))
    assert ((draws.mean(0) - means).abs() < 4.5 * draws.std(0) / 100).all()
