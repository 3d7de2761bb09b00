"""Mixtures whose weights are a function of covariates: their public base, their densities and their predictions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchpart.collapsed.rows.engine import Outcome
from torchpart.collapsed.urns.restaurant import WeightsUrn
from torchpart.data.grouped import GroupedData
from torchpart.data.new import NewRows
from torchpart.data.stacked import COVARIATE
from torchpart.data.variables import Design
from torchpart.kernels.family import Family
from torchpart.kernels.regression import Regression
from torchpart.models.base import Model
from torchpart.models.bound import Bound
from torchpart.models.grouped import blocked
from torchpart.models.grouped.blocked import LOG_WEIGHTS, Reordered, State
from torchpart.models.grouped.posterior import GroupedPosterior
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.models.summaries.base import BLOCK, Matching, Posterior, Predicted, completed, from_logits, log_densities
from torchpart.moves.sampler import Draws
from torchpart.ops.batch import spans
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

Given = TypeVar("Given", bound=Model)


@dataclass(frozen=True, kw_only=True)
class GivenCovariates(Model):
    """A model of rows with covariates, or of a panel, whose time is then the first covariate."""


class BoundGivenCovariates(Bound):
    model: GivenCovariates
    data: GroupedData
    time_as = COVARIATE
    needs_covariates = True
    has_groups = False
    usual_sizes = (100,)
    takes = frozenset({"covariates"})
    demo: ClassVar[dict[str, Any]] = {"name": "lines"}

    def grid(self, grid: Any) -> tuple[Tensor, pd.DataFrame]:
        variables = self.data.variables
        assert variables.given is not None
        table = self.values_on(grid)[1]
        table = pd.concat([table, variables.given.at(grid, len(table))], axis=1)
        points = self.encode(0, table.assign(**dict.fromkeys(set(variables.names) - set(table), torch.nan)))
        self.check_points(points)
        return points, table


def with_regressions(model: Given, data: GroupedData) -> Given:
    """Where the kernel was left out and the values are numbers, each cluster gets a regression on the covariates."""
    return replace(model, kernel=Regression()) if model.kernel.is_default and not data.variables.levels else model


class ConditionalPosterior(Posterior):
    """The tables are those of the `pooled` posterior, whose weights are averaged over the rows."""

    predictions = GroupedPosterior.predictions

    def __init__(self, pooled: GroupedPosterior, logits: Callable[[Tensor], Tensor], family: Family) -> None:
        """`logits` takes encoded rows to the log density [draw, row, atom] of label and values, given covariates."""
        self.pooled, self.logits, self.family = pooled, logits, family

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        return self.pooled.tables(matchings)

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        yield self.logits(points).logsumexp(2).exp()

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        new.refuse_new_groups("the model is of one group")
        for block in spans(len(new.values), BLOCK // self.pooled.atoms[..., 0].numel()):
            yield from_logits(torch.arange(block.start, block.stop), self.logits(new.values[block]))

    def draw_values(self, new: NewRows, rows: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        inputs = new.values[rows, : len(self.family.blank_row)]
        return completed(self.family, self.pooled.atoms, labels[..., 0], inputs, rng)[..., : new.observed().shape[1]]


@dataclass(frozen=True, kw_only=True)
class CovariateModel(GivenCovariates):
    """The base of a mixture of your own whose weights depend on covariates. `LSBP` is one.

    It is like `Model`, but its state holds parameters, and `log_weights` says what weights they give at any covariates.
    Define that, `draw_parameters` and `update_parameters`. Rows with the same covariates make one `cell`.
    `covariates` are `[cell, column]`, in the data's units, with text coded by indicators and no column of ones.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._refuse_unused(blocked.METHODS, "a CovariateModel never calls. See its own methods.")

    def draw_parameters(self, chains: int, covariates: Tensor, rng: Rng) -> dict[str, Tensor]:
        """Draw the state from the prior. Each entry is `[chain, ...]`, and is kept with every draw."""
        raise self._lacks("draw_parameters")

    def update_parameters(self, state: State, counts: Tensor, covariates: Tensor, rng: Rng) -> dict[str, Tensor]:
        """One step that keeps the state's posterior given the labels, whose `counts` are `[chain, cell, atom]`."""
        raise self._lacks("update_parameters")

    def log_weights(self, state: State, covariates: Tensor) -> Tensor:
        """`[chain, cell, atom]`, normalised over the atoms. The `covariates` may be those of new rows."""
        raise self._lacks("log_weights")

    def reorder_parameters(self, state: State, counts: Tensor, covariates: Tensor, rng: Rng) -> Reordered | None:
        """Optional: as `Model.reorder_atoms`."""
        return None


class BoundCovariateModel(BoundGivenCovariates):
    model: CovariateModel
    redraws_weights = True

    def with_defaults(self) -> Any:
        self.data.require_covariates(self.model.name)
        return super().with_defaults()

    def weights_prior(self, device: torch.device = CPU.device) -> tuple["AtCells", Tensor]:
        covariates, cell = _design(self.data).values.unique(dim=0, return_inverse=True)
        return AtCells(self.model, covariates.to(device)), cell

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> ConditionalPosterior:
        sampler = self.mixture_sampler(CPU)
        prior, cell = self.weights_prior()
        state = sampler.kept_state(some.traces)
        shares = cell.bincount().double() / len(cell)

        def mean_weights(block: slice, counts: Tensor) -> tuple[Tensor, Tensor]:
            of_block = {name: entry[block] for name, entry in state.items()}
            total = torch.zeros_like(counts)
            for cells in spans(len(shares), BLOCK // counts.numel()):
                total[:, 0] += shares[cells] @ self.model.log_weights(of_block, prior.covariates[cells]).exp()
            return total.log(), torch.ones_like(counts)

        items = GroupedItems(self.model.kernel, self.data, CPU)
        pooled = GroupedPosterior(items, some, every, sampler.slots, blocked.scalars(state), mean_weights, rng)

        def logits(points: Tensor) -> Tensor:
            inputs, covariates = points.tensor_split([-prior.covariates.shape[1]], 1)
            return log_densities(items.family, pooled.atoms, inputs) + self.model.log_weights(state, covariates)

        return ConditionalPosterior(pooled, logits, items.family)

    def encode(self, index: int, frame: pd.DataFrame) -> Tensor:
        """The kernel's inputs, and then the covariates."""
        inputs, given = super().encode(index, frame), self.data.variables.given
        assert given is not None
        values = inputs[:, : len(self.data.variables.names)]
        return torch.cat([inputs, given.covariates_of(given.encode(frame, values))], 1)

    def check_points(self, points: Tensor) -> None:
        super().check_points(points[:, : -len(_design(self.data).names)])


@dataclass(frozen=True)
class AtCells:
    """A `CovariateModel` as a `WeightsPrior`, whose groups are the cells."""

    model: CovariateModel
    covariates: Tensor

    def method_behind(self, name: str) -> str:
        behind = {"draw_weights": "draw_parameters or log_weights", "update_weights": "update_parameters"}
        return f"{type(self.model).__name__}.{behind[name]}"

    def draw_weights(self, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]:
        return self._with_weights(self.model.draw_parameters(chains, self.covariates, rng))

    def update_weights(self, state: State, counts: Tensor, rng: Rng) -> dict[str, Tensor]:
        return self._with_weights(self.model.update_parameters(_parameters(state), counts, self.covariates, rng))

    def log_label_prior(self, state: State, counts: Tensor) -> None:
        return None

    def reorder_atoms(self, state: State, counts: Tensor, rng: Rng) -> Reordered | None:
        reordered = self.model.reorder_parameters(_parameters(state), counts, self.covariates, rng)
        return None if reordered is None else (self._with_weights(reordered[0]), reordered[1])

    def collapsed_urn(self, state: State) -> WeightsUrn:
        return WeightsUrn.of(state[LOG_WEIGHTS])

    def drawn_by_urn(self, moved: Outcome) -> None:
        return None

    def _with_weights(self, parameters: State) -> dict[str, Tensor]:
        return {**parameters, LOG_WEIGHTS: self.model.log_weights(parameters, self.covariates)}


def _parameters(state: State) -> dict[str, Tensor]:
    return {name: entry for name, entry in state.items() if name != LOG_WEIGHTS}


def _design(data: GroupedData) -> Design:
    assert data.design is not None
    return data.design
