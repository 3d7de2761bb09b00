"""A kernel's algebra: an exponential family with a conjugate prior, in tensor code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.ops.batch import block_elements, spans
from torchpart.ops.random import Rng

MEAN_DRAWS = 1000
"""From which `expected_parameters` is estimated, where a family has no formula for it."""
Completion = Callable[[Tensor], Tensor]
"""From the blanked features' sums [batch, pattern, feature, atom] to expected statistics [batch, atom, feature]."""
MOST_ERROR = 0.01
"""In a row's log density."""
MOST_ROWS, BANDS = 4096, 32


class Family(ABC):
    """A kernel's algebra on one device: an exponential family with its conjugate prior.

    A row's log density under an atom is `features(row) @ coefficients`, in the data's own units and with all its
    constants. Feature 0 is 1. `statistics` are sums of features, so entry 0 counts the rows. They stand for the
    posterior given those rows, and may be fractional; zeros stand for the prior.

    Every method takes float64 tensors with any number of leading axes, written `...`, and keeps those axes. A subclass
    sets `parameter_names` and defines the five abstract methods. `check_kernel` tests that they agree.

    Attributes:
        parameter_names: The rows of the table `atoms`, such as `"rate[visits]"`.
    """

    parameter_names: list[str]
    blank_row: Tensor
    """[variable]: the usual stand-ins for missing values."""
    column_spreads: Tensor
    """[variable]: the standard deviations, for the default `coordinates`."""
    coded_columns: Sequence[str] = ()
    """Those of numbers that it takes as categories."""
    given_columns = 0
    """How many columns follow the variables, which a built-in kernel conditions on. Together they are its inputs."""

    @abstractmethod
    def features(self, values: Tensor) -> Tensor:
        """From values `[..., variable]` to features `[..., feature]`, of which the first is 1."""

    @abstractmethod
    def log_marginal(self, statistics: Tensor) -> Tensor:
        """From statistics `[..., feature]` to the log density `[...]` of those rows, with the atom integrated out."""

    @abstractmethod
    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        """From statistics `[..., feature]` to the coefficients `[..., feature]` of atoms from those posteriors."""

    @abstractmethod
    def parameters(self, coefficients: Tensor) -> Tensor:
        """From coefficients `[..., feature]` to the values `[..., parameter]` of `parameter_names`."""

    @abstractmethod
    def simulate(self, coefficients: Tensor, rng: Rng) -> Tensor:
        """From coefficients `[..., feature]` to values `[..., variable]`: one row drawn from each atom."""

    def check(self, values: Tensor) -> None:  # noqa: B027
        """Raise `InputError` for values `[row, variable]` that the likelihood cannot produce. NaN is a missing one."""

    def coordinates(self, values: Tensor) -> Tensor:
        """From values to points whose Euclidean distances guide starts and splits. By default, the scaled values."""
        return values / self.column_spreads

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients' posterior mean, and `log_marginal`. The first is the gradient of the second, which is how
        it is found by default.
        """
        with torch.enable_grad():
            log_marginal = self.log_marginal(statistics := statistics.detach().requires_grad_())
            return torch.autograd.grad(log_marginal.sum(), statistics)[0], log_marginal.detach()

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        """The posterior means `[..., parameter]`, for a variational fit's table. By default, the means of draws."""
        copies = statistics.expand(MEAN_DRAWS, *statistics.shape)
        return self.parameters(self.draw(copies, Rng(0, device=statistics.device))).mean(0)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        """The coefficients of the density of the other variables, with those `missing` `[..., variable]` summed out.

        In the features that these multiply, a missing value is its column's median. Only rows that lack some of their
        values, but not all, need this. It should add the missing variables' share to coefficient 0, and not work that
        out afresh, since the variational methods give it the mean of some coefficients.
        """
        raise InputError(
            f"some rows lack some of their values, but {type(self).__name__} does not define `without`. "
            'Define it, or set data.missing = "drop".'
        )

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        """`values` `[..., variable]`, with each NaN drawn from its atom, given the rest of its row.

        The default is right where the variables are independent given the atom, or the whole row is missing.
        """
        return torch.where(values.isnan(), self.simulate(coefficients, rng), values)

    def between(self, deviations: Tensor) -> Tensor:
        """A reported cluster may be a mixture of atoms. Its parameters are the mean of theirs, plus the mean of this
        function of their deviations `[..., parameter]` from it. That is 0, but for variances and covariances.
        """
        return torch.zeros_like(deviations)

    def blanked(self, values: Tensor) -> Tensor:
        """With a stand-in for each missing value, as the features that `without` is for need."""
        return torch.where(values.isnan(), self.blank_row, values)

    def lacks_all(self, missing: Tensor) -> Tensor:
        """From [..., input] to [..., 1]: whether a row has no values."""
        return missing[..., : missing.shape[-1] - self.given_columns].all(-1, keepdim=True)

    def by_pattern(self, coefficients: Tensor, missing: Tensor) -> tuple[Tensor, Completion]:
        """From `coefficients` [batch, atom, feature] and `missing` [pattern, input], on the CPU, to the coefficients
        [batch, pattern, feature, atom] of rows with those gaps; and the `Completion` of such rows' sums.

        Under an atom, a row's expected features given its values are the gradient of the log density of those values.
        """
        with torch.enable_grad():
            coefficients, missing = coefficients.detach().requires_grad_(), missing[:, None]
            kept = coefficients[:, None].expand(-1, len(missing), -1, -1)
            kept = kept if missing.shape[2] - self.given_columns == 1 else self.without(kept, missing)
            kept = kept.where(~self.lacks_all(missing), 0).mT
        return kept.detach(), lambda sums: torch.autograd.grad(kept, coefficients, sums)[0]

    def _log_densities(self, coefficients: Tensor, values: Tensor, most_gaps: int) -> Tensor:
        """[batch, row, atom] for `coefficients` [batch, atom, feature] and `values` [batch or 1, row, input].

        A row has the same gaps throughout the batch, and at most `most_gaps`.
        """
        missing = values[0].isnan()
        blanked = self.blanked(values)
        found = self.features(blanked) @ coefficients.mT
        if most_gaps and values.shape[2] - self.given_columns > 1:
            found = found + self._summed_out(coefficients, blanked, missing, most_gaps)
        return found.masked_fill(self.lacks_all(missing), 0)

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        """What summing over the gaps adds to the log densities of the `blanked` rows."""
        by_row = coefficients[:, None].expand(-1, len(missing), -1, -1)
        return torch.linalg.vecdot(self.without(by_row, missing[:, None]) - by_row, self.features(blanked)[:, :, None])


def log_predictive(family: Family, statistics: Tensor, values: Tensor) -> Tensor:
    """The posterior predictive log density [point, atom] of new `values`, for `statistics` [atom, feature]."""
    blocks = spans(len(values), block_elements(values.device) // statistics.numel())
    joined = [family.log_marginal(statistics + family.features(values[block])[:, None]) for block in blocks]
    return torch.cat(joined) - family.log_marginal(statistics)


class BuiltInFamily(Family):
    """It sets `blank_row`, and overrides `impute`."""

    per_view: ClassVar[tuple[str, ...]]
    """The attributes that may differ between families of one `layout`."""

    @property
    def layout(self) -> Hashable:
        return type(self), len(self.parameter_names), self.given_columns

    def simulate(self, coefficients: Tensor, rng: Rng) -> Tensor:
        nothing = coefficients.new_full((*coefficients.shape[:-1], self.blank_row.shape[-1]), torch.nan)
        return self.impute(coefficients, nothing, rng)


def stacking_key(family: Family) -> Hashable:
    """Families with the same key can be `stacked`. A user's is stacked only with itself, so it keeps its own prior."""
    return family.layout if isinstance(family, BuiltInFamily) else id(family)


def stacked(families: Sequence[Any], index: Tensor) -> Any:
    """One family for tensors [..., entry, atom, last], which acts on each entry as `families[index[entry]]` does."""
    if isinstance(families[0], Family) and not isinstance(families[0], BuiltInFamily):
        return families[0]
    result = copy(families[0])
    for name in result.per_view:
        values = [getattr(family, name) for family in families]
        if hasattr(values[0], "per_view"):
            setattr(result, name, stacked(values, index))
        elif isinstance(values[0], list):
            setattr(result, name, [stacked(part, index) for part in zip(*values, strict=True)])
        elif isinstance(values[0], Tensor):
            setattr(result, name, torch.stack(values)[index, None])
        else:
            setattr(result, name, torch.tensor(values, dtype=torch.float64, device=index.device)[index, None, None])
    return result


def needs_float64(family: Family, values: Tensor) -> bool:
    """A log density is a sum of features times coefficients, whose terms can be far larger than the sum itself.

    They are tried for the atoms of narrow bands of the rows, which stand in for the clusters.
    """
    values = family.blanked(values)
    room = min(MOST_ROWS, max(BANDS, 8 * block_elements(values.device) // family.features(values[:1]).shape[1]))
    sample = values[:: -(-len(values) // room)]
    features = family.features(sample[family.coordinates(sample)[:, 0].argsort()])
    for band in features.chunk(BANDS):
        coefficients, _ = family.expectations(band.sum(0, keepdim=True) * (len(values) / len(sample)))
        if (band.abs() @ coefficients[0].abs()).max() * torch.finfo(torch.float32).eps > MOST_ERROR:
            return True
    return False
