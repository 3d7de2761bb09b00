"""The algebra of Gaussian atoms under their conjugate prior, with a full covariance or a diagonal one."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.backends.cpu import gaps
from torchpart.kernels.family import BuiltInFamily, Completion
from torchpart.kernels.scaling import Scaling
from torchpart.ops.batch import gather_rows, pick, select
from torchpart.ops.random import Rng

_LOG_PI = math.log(math.pi)
_LOG_2PI = math.log(2 * math.pi)


class _Posterior(NamedTuple):
    rows: Tensor  # [..., 1]
    precision: Tensor  # [..., 1], κ
    freedom: Tensor  # [..., 1], ν
    mean: Tensor  # [..., variable]
    scale: Tensor  # [..., pair], Ψ at each pair of variables that has a feature


class _Gaussian(BuiltInFamily):
    """The features are 1, z and the products of pairs of z, which index `first` and `second`."""

    per_view = ("scaling", "mean", "precision", "freedom", "scale", "blur", "blank_row", "log_constant", "_normaliser")

    def __init__(
        self,
        names: list[str],
        scaling: Scaling,
        mean: Tensor,
        precision: float,
        freedom: float,
        scale: Tensor,
        blur: Tensor | float = 0.0,
    ) -> None:
        """`blur` is the variance of the rounding in each variable, which is added to its square. That bounds the
        likelihood of a rounded value from below, for methods that do not draw it within its step.
        """
        self.scaling, self.mean, self.precision, self.freedom = scaling, mean, precision, freedom
        self.size = size = len(names)
        self.blank_row = scaling.centre
        full = scale.ndim == 2
        pairs = torch.triu_indices(size, size) if full else torch.arange(size).expand(2, -1)
        self.first, self.second = pairs.to(mean.device)
        self.scale = scale[self.first, self.second] if full else scale
        self.blur = (blur + torch.zeros_like(mean))[self.first] * (self.first == self.second)
        self.parameter_names = [f"mean[{name}]" for name in names] + [
            f"variance[{names[i]}]" if i == j else f"covariance[{names[i]}, {names[j]}]" for i, j in pairs.T.tolist()
        ]
        # The multivariate gamma function of ν / 2 is a product of gamma functions of (ν - lag) / 2.
        self.lags = torch.arange(size, device=mean.device) * full
        self.log_constant = scaling.log_jacobian - size / 2 * _LOG_2PI
        self._normaliser: Tensor | float = 0.0  # the prior's, which `log_marginal` subtracts
        self._normaliser = self.log_marginal(mean.new_zeros(1 + size + pairs.shape[1]))

    @abstractmethod
    def _pair_products(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_determinant(self, scale: Tensor) -> Tensor: ...

    @abstractmethod
    def _invert(self, scale: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """`factor` times the inverse, in the form that `_natural` takes, and the log determinant of `scale`."""

    @abstractmethod
    def _natural(self, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of z and of its pair products."""

    @abstractmethod
    def conditional(self, atoms: Tensor, labels: Tensor, z: Tensor, variable: int) -> tuple[Tensor, Tensor]:
        """The mean and precision [chain, row] of one variable of `z` [chain, row, variable], given the others."""

    def features(self, values: Tensor) -> Tensor:
        z = self.scaling(values)
        return torch.cat([torch.ones_like(z[..., :1]), z, self._pair_products(z) + self.blur], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return self.scaling(values)

    def _posterior(self, statistics: Tensor) -> _Posterior:
        count, total, squares = statistics.split([1, self.size, len(self.first)], -1)
        precision = self.precision + count
        average = total / count.clamp(min=1e-12)
        offset = average - self.mean
        # Scatter and shrinkage are formed apart, so that a prior mean far from the data cancels nothing.
        scatter = squares - count * self._pair_products(average)
        share = count / precision
        scale = self.scale + scatter + self.precision * share * self._pair_products(offset)
        return _Posterior(count, precision, self.freedom + count, self.mean + share * offset, scale)

    def _log_marginal(self, posterior: _Posterior, log_determinant: Tensor) -> Tensor:
        gammas = (((posterior.freedom - self.lags) / 2).lgamma() - posterior.precision.log() / 2).sum(-1)
        of_rows = (self.scaling.log_jacobian - self.size / 2 * _LOG_PI) * posterior.rows[..., 0]
        return gammas - posterior.freedom[..., 0] / 2 * log_determinant + of_rows - self._normaliser

    def log_marginal(self, statistics: Tensor) -> Tensor:
        posterior = self._posterior(statistics)
        return self._log_marginal(posterior, self.log_determinant(posterior.scale))

    def _coefficients(self, mean: Tensor, precision: Tensor, log_determinant: Tensor) -> Tensor:
        """Of the Gaussian with this mean and precision; `log_determinant` is the precision's."""
        linear, quadratic = self._natural(mean, precision)
        constant = (log_determinant - (linear * mean).sum(-1)) / 2 + self.log_constant
        return torch.cat([constant[..., None], linear, quadratic], -1)

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self._posterior(statistics)
        precision, log_determinant = self._invert(posterior.scale, posterior.freedom)
        # E log |Λ|, less the part of E (z - μ)'Λ(z - μ) that comes from the uncertainty in μ.
        digammas = (((posterior.freedom - self.lags) / 2).digamma() - posterior.precision.reciprocal()).sum(-1)
        expected = digammas + self.size * math.log(2) - log_determinant
        return self._coefficients(posterior.mean, precision, expected), self._log_marginal(posterior, log_determinant)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        posterior = self._posterior(statistics)
        # With too few degrees of freedom the covariance has no mean, and comes out infinite.
        return self._in_data_units(posterior.mean, posterior.scale / (posterior.freedom - self.lags[-1] - 2).clamp(0))

    def between(self, deviations: Tensor) -> Tensor:
        of_means = deviations[..., : self.size]
        return torch.cat([torch.zeros_like(of_means), self._pair_products(of_means)], -1)

    def _in_data_units(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return torch.cat([self.scaling.invert(mean), covariance * self._pair_products(self.scaling.spread)], -1)

    def _log_volume(self, missing: Tensor) -> Tensor:
        """What integrating over the missing variables adds to the log density, apart from the atom's own terms."""
        return ((self.scaling.spread.log() + _LOG_2PI / 2) * missing).sum(-1, keepdim=True)


class NormalGamma(_Gaussian):
    """Independent variables. Every step is elementwise, which also makes it the fast path for one variable."""

    def _pair_products(self, z: Tensor) -> Tensor:
        return z * z

    def log_determinant(self, scale: Tensor) -> Tensor:
        return scale.log().sum(-1)

    def _invert(self, scale: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        return factor / scale, self.log_determinant(scale)

    def _natural(self, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        return precision * mean, precision / -2

    def conditional(self, atoms: Tensor, labels: Tensor, z: Tensor, variable: int) -> tuple[Tensor, Tensor]:
        precision = -2 * atoms[..., 1 + self.size + variable]
        return (atoms[..., 1 + variable] / precision).gather(1, labels), precision.gather(1, labels)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        posterior = self._posterior(statistics)
        precision = 2 * rng.gamma((posterior.freedom / 2).expand_as(posterior.scale)) / posterior.scale
        mean = posterior.mean + rng.normal(precision.shape) * (posterior.precision * precision).rsqrt()
        return self._coefficients(mean, precision, self.log_determinant(precision))

    def parameters(self, coefficients: Tensor) -> Tensor:
        linear, quadratic = coefficients[..., 1:].chunk(2, -1)
        return self._in_data_units(-0.5 * linear / quadratic, -0.5 / quadratic)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        constant, linear, quadratic = coefficients.split([1, self.size, self.size], -1)
        of_missing = ((-2 * quadratic).log() / 2 + linear.square() / (4 * quadratic)) * missing
        constant = constant - of_missing.sum(-1, keepdim=True) + self._log_volume(missing)
        return torch.cat([constant, linear, quadratic], -1)

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        linear, quadratic = coefficients[..., 1:].chunk(2, -1)
        of_each = (-2 * quadratic).log() / 2 + linear.square() / (4 * quadratic)
        return self._log_volume(missing) - missing.double() @ of_each.mT

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        linear, quadratic = coefficients[..., 1:].chunk(2, -1)
        z = (linear + (-2 * quadratic).sqrt() * rng.normal(linear.shape)) / (-2 * quadratic)
        return torch.where(values.isnan(), self.scaling.invert(z), values)


class NormalWishart(_Gaussian):
    """A full covariance matrix."""

    @cached_property
    def _pair_of_cell(self) -> Tensor:
        """[variable × variable]: where each cell of a symmetric matrix stands among the pairs."""
        pairs = torch.arange(len(self.first), device=self.first.device)
        cells = pairs.new_empty(self.size, self.size)
        cells[self.first, self.second] = cells[self.second, self.first] = pairs
        return cells.flatten()

    @cached_property
    def _pair_factors(self) -> Tensor:
        """From a precision matrix's entries to the coefficients of the pair products."""
        return torch.where(self.first == self.second, -0.5, -1.0)

    def _at_pairs(self, matrix: Tensor) -> Tensor:
        return select(matrix.flatten(-2), self.first * self.size + self.second)

    def _matrix(self, at_pairs: Tensor) -> Tensor:
        return select(at_pairs, self._pair_of_cell).unflatten(-1, (self.size, -1))

    def _pair_products(self, z: Tensor) -> Tensor:
        return select(z, self.first) * select(z, self.second)

    def _root(self, at_pairs: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor and the log determinant. A matrix that rounding has spoilt gives NaN, not an error."""
        root, failed = torch.linalg.cholesky_ex(self._matrix(at_pairs))
        return root, (2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)).masked_fill(failed > 0, math.nan)

    def _inverse_root(self, at_pairs: Tensor) -> tuple[Tensor, Tensor]:
        root, log_determinant = self._root(at_pairs)
        identity = torch.eye(self.size, dtype=root.dtype, device=root.device)
        return torch.linalg.solve_triangular(root, identity, upper=False), log_determinant

    def log_determinant(self, scale: Tensor) -> Tensor:
        return self._root(scale)[1]

    def _invert(self, scale: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        inverse, log_determinant = self._inverse_root(scale)
        return factor[..., None] * (inverse.mT @ inverse), log_determinant

    def _natural(self, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        return (precision * mean[..., None, :]).sum(-1), self._at_pairs(precision) * self._pair_factors

    def conditional(self, atoms: Tensor, labels: Tensor, z: Tensor, variable: int) -> tuple[Tensor, Tensor]:
        precisions = self._matrix(atoms[..., 1 + self.size :] / self._pair_factors)[..., variable, :]
        linear = atoms[..., 1 + variable].gather(1, labels)
        precisions = gather_rows(precisions, labels)
        precision = precisions[..., variable]
        return z[..., variable] + (linear - torch.linalg.vecdot(precisions, z)) / precision, precision

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        posterior = self._posterior(statistics)
        inverse, log_determinant = self._inverse_root(posterior.scale)
        # Bartlett's decomposition: the precision is U'U.
        squares = 2 * rng.gamma((posterior.freedom - self.lags) / 2)
        noise = rng.normal((*squares.shape, self.size + 1))
        root = (noise[..., :-1].triu(1) + squares.sqrt().diag_embed()) @ inverse
        # Only Uμ enters the density, and it is U m plus white noise, so U, which may be near singular, is not inverted.
        whitened = (root * posterior.mean[..., None, :]).sum(-1) + noise[..., -1] * posterior.precision.rsqrt()
        constant = ((squares.log() - whitened.square()).sum(-1) - log_determinant) / 2 + self.log_constant
        linear = (root * whitened[..., None]).sum(-2)
        return torch.cat([constant[..., None], linear, self._at_pairs(root.mT @ root) * self._pair_factors], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        _, linear, quadratic = coefficients.split([1, self.size, len(self.first)], -1)
        covariance, _ = self._invert(quadratic / self._pair_factors, torch.ones_like(linear[..., :1]))
        return self._in_data_units((covariance * linear[..., None, :]).sum(-1), self._at_pairs(covariance))

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        linear, precision, inverse, log_determinant = self._gaps(coefficients, missing)
        pull, coupling = inverse @ linear, inverse @ precision
        constant = coefficients[..., :1] + (pull.square().sum(-2) - log_determinant[..., None]) / 2
        linear = (linear - coupling.mT @ pull)[..., 0]
        precision = precision - coupling.mT @ coupling
        quadratic = self._at_pairs(precision) * self._pair_factors
        of_rounding = ((coefficients[..., 1 + self.size :] - quadratic) * self.blur).sum(-1, keepdim=True)
        return torch.cat([constant + self._log_volume(missing) + of_rounding, linear, quadratic], -1)

    def by_pattern(self, coefficients: Tensor, missing: Tensor) -> tuple[Tensor, Completion]:
        """The rounding's `blur` is taken out of the features for the elimination, and put back after it."""
        atoms = coefficients.mT.contiguous().numpy()
        is_gap = np.pad(missing.numpy(), ((0, 0), (1, 0)))
        blur = np.pad(self.blur.numpy(), (1 + self.size, 0))
        has_values = ~missing.all(1).numpy()[:, None, None]
        kept = np.zeros((len(atoms), len(is_gap), *atoms.shape[1:]))
        gaps.sum_out(atoms, is_gap, kept)
        kept[:, :, 0] += self._log_volume(missing).numpy() + (blur @ atoms)[:, None] - blur @ kept
        kept *= has_values

        def complete(sums: Tensor) -> Tensor:
            exact = sums.numpy() - blur[:, None] * sums.numpy()[:, :, :1]
            expected = np.zeros_like(atoms)
            gaps.complete(atoms, is_gap, exact * has_values, expected)
            return torch.from_numpy(expected + blur[:, None] * expected[:, :1]).mT

        return torch.from_numpy(kept), complete

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        """The gaps are integrated out one by one, so the work grows with their number and not with the variables'."""
        _, linear, quadratic = coefficients.split([1, self.size, len(self.first)], -1)
        precision = self._matrix(quadratic / self._pair_factors)
        count = min(most_gaps, self.size)
        is_gap, columns = missing.T.double().topk(count, 0)  # [gap, row]
        pull = linear[..., None] - precision @ self.scaling(blanked).mT[:, None]  # [batch, atom, variable, row]
        pull = pull.gather(2, columns.expand(*pull.shape[:2], -1, -1)) * is_gap
        cells = columns[:, None] * self.size + columns
        identity = torch.eye(count, device=missing.device)[..., None]
        block = pick(precision.flatten(2), -1, cells.flatten()).unflatten(2, cells.shape)  # [..., gap, gap, row]
        block = block.where(is_gap[:, None] * is_gap > 0, identity)
        total = self._log_volume(missing)[:, 0]
        for _ in range(count):
            pivot, ratios = block[:, :, 0, 0], block[:, :, 0, 1:] / block[:, :, 0, :1]
            total = total + (pull[:, :, 0].square() / pivot - pivot.log()) / 2
            pull = pull[:, :, 1:] - ratios * pull[:, :, :1]
            block = block[:, :, 1:, 1:] - ratios[:, :, None] * block[:, :, 1:, :1]
        return total.mT

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        linear, precision, inverse, _ = self._gaps(coefficients, values.isnan())
        pull = inverse @ (linear - precision @ self.scaling(values).nan_to_num()[..., None])
        z = (inverse.mT @ (pull + rng.normal(pull.shape)))[..., 0]
        return torch.where(values.isnan(), self.scaling.invert(z), values)

    def _gaps(self, coefficients: Tensor, missing: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The linear term as a column; the precision; and the inverse root and log determinant of its missing block."""
        _, linear, quadratic = coefficients.split([1, self.size, len(self.first)], -1)
        precision = quadratic / self._pair_factors
        block = self._pair_products(missing.double())
        inverse, log_determinant = self._inverse_root(torch.where(block > 0, precision, self.first == self.second))
        return linear[..., None], self._matrix(precision), inverse * missing[..., None], log_determinant
