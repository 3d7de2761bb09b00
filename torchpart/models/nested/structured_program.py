"""The structured family as a Pyro guide. `ops/structured.py` explains its letters."""

from typing import Any, ClassVar

import pyro
import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.models.nested.program import Means, Minibatch, NestedProgram
from torchpart.models.nested.sites import Indicator
from torchpart.models.optimizers import MEAN_FIELD, STRUCTURED
from torchpart.ops.batch import add_at_
from torchpart.ops.structured import Conditionals


class StructuredProgram(NestedProgram):
    """A `NestedProgram` in whose guide a row's `label` depends on its group's `cluster`. The model is the same."""

    family: ClassVar[str] = STRUCTURED
    _is_at_means = False

    def log_densities(self, batch: Minibatch, theta: Tensor) -> Tensor:
        """[restart, row, atom]: `log_likelihood` under each label. The labels' factors follow from it."""
        if batch.rows.gaps is not None:
            return batch.rows.log_densities(slice(None), theta)
        return batch.features @ theta.mT.to(self._dtype)

    def natural_guide(self, batch: Minibatch) -> None:
        self._is_at_means = True
        try:
            super().natural_guide(batch)
        finally:
            self._is_at_means = False

    def _guide_of_labels(self, batch: Minibatch, means: Means, log_omega: Tensor) -> None:
        conditionals = Conditionals.of_log_densities(self.log_densities(batch, means.theta).detach(), means.log_omega)
        log_mixed = conditionals.mixed.log()  # [restart, row, cluster]
        evidence = log_mixed.new_zeros(len(log_mixed), len(batch.groups), log_mixed.shape[2])
        evidence = add_at_(evidence, 1, batch.group, log_mixed) * batch.weights[:, None]
        with self._groups(batch):
            cluster = pyro.sample("cluster", Indicator((means.log_pi + evidence).log_softmax(-1), self._rng))
        shares = cluster.index_select(1, batch.group)  # one-hot, or ρ at the means
        marginals = conditionals.marginals(shares).clamp_(min=torch.finfo(torch.float64).tiny)
        log_marginals = marginals.log()
        with self._rows(batch):
            pyro.sample("label", Indicator(log_marginals.to(self._dtype), self._rng))
            if self._is_at_means:
                # The model and the sites take the two labels' means as if they were independent. This adds to log q
                # what that leaves out: their mutual information, less their covariance's product with log ω.
                conditional = torch.linalg.vecdot(marginals, conditionals.densities.log() - log_marginals)
                entropies = conditional - torch.linalg.vecdot(shares, log_mixed)
                moving = log_omega - means.log_omega  # 0, with the gradient of log ω
                dependent = conditionals.densities @ (conditionals.weights * moving).mT
                joint = torch.linalg.vecdot(shares / conditionals.mixed, dependent)
                independent = torch.linalg.vecdot(shares, marginals @ log_omega.mT)
                pyro.factor("dependence", entropies + independent - joint, has_rsample=True)


def program_type(program: Any, family: str | None) -> type[NestedProgram]:
    """A user's `program` has the family of its class, but a mean-field one can take the structured guide."""
    if program is None:
        return NestedProgram if family == MEAN_FIELD else StructuredProgram
    if not (isinstance(program, type) and issubclass(program, NestedProgram)):
        raise InputError(f"program must be a subclass of NestedProgram, not {program!r}.")
    if family in (None, program.family):
        return program
    if family == MEAN_FIELD:
        raise InputError(f'{program.__name__} is a StructuredProgram, so inference.family cannot be "mean_field".')
    if program.local_factors is not NestedProgram.local_factors:
        raise InputError(
            f"{program.__name__} changes local_factors, which only the mean-field guide uses. For the structured "
            "family, subclass StructuredProgram and change log_densities."
        )
    bases = (StructuredProgram,) if program is NestedProgram else (program, StructuredProgram)
    return type(program.__name__, bases, {})
