"""What the models share whose weights depend on covariates: their points, their densities and their predictions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.data.new import NewRows
from torchpart.data.stacked import COVARIATE
from torchpart.kernels.regression import Regression
from torchpart.models.base import Model
from torchpart.models.bound import Bound
from torchpart.models.grouped.posterior import GroupedPosterior
from torchpart.models.summaries.base import Posterior, Predicted
from torchpart.models.summaries.matching import Matching
from torchpart.models.summaries.predict import BLOCK, from_logits
from torchpart.ops.batch import spans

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
        variables = self.data._variables
        assert variables.given is not None
        values = variables.encode(grid)
        table = pd.concat([variables.decode(values), variables.given.at(grid, len(values))], axis=1)
        self.check_points(points := self.encode(0, table))
        return points, table


def with_regressions(model: Given, data: GroupedData) -> Given:
    """Where the kernel was left out and the values are numbers, each cluster gets a regression on the covariates."""
    return replace(model, kernel=Regression()) if model.kernel._is_default and not data._variables.levels else model


class ConditionalPosterior(Posterior):
    """The tables are those of the `pooled` posterior, whose weights are averaged over the rows."""

    predictions = GroupedPosterior.predictions

    def __init__(self, pooled: GroupedPosterior, logits: Callable[[Tensor], Tensor]) -> None:
        """`logits` takes encoded rows to the log density [draw, row, atom] of label and values, given covariates."""
        self.pooled, self.logits = pooled, logits

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        return self.pooled.tables(matchings)

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        yield self.logits(points).logsumexp(2).exp()

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        new.refuse_new_groups("the model is of one group")
        for block in spans(len(new.values), BLOCK // self.pooled.atoms[..., 0].numel()):
            yield from_logits(torch.arange(block.start, block.stop), self.logits(new.values[block]))
