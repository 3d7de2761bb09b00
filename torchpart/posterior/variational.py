"""Results of a variational fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data.base import Data
from torchpart.models.base import Approximation, Model, Predicted
from torchpart.models.matching import Matching
from torchpart.ops.batch import label_dtype, largest_first
from torchpart.ops.random import Rng
from torchpart.posterior.estimate import LABEL_BUDGET, MIN_DRAWS, Loss, Sample
from torchpart.posterior.fit import Estimate, Fit
from torchpart.posterior.record import Record

MOST_DRAWS = 1000
"""Of labels from the approximation, for a point estimate with `max_clusters` or a `cost`."""


class VariationalFit(Fit):
    """Without `max_clusters` or a `cost`, the point estimate gives each item its most probable component."""

    @classmethod
    def _conclude(cls, model: Model, data: Data, record: Record) -> Self:
        """Add the point estimates and the warnings to a runner's record."""
        fit = cls(model, data, record)
        for name, partition in fit._partitions.items():
            component = torch.empty(len(partition.items), dtype=torch.int64)
            probability = torch.empty(len(partition.items), dtype=torch.float64)
            for items, probabilities in fit._approximation.probabilities(name):
                probability[items], component[items] = probabilities.max(1)
            clusters, record.arrays[f"components/{name}"] = largest_first(component)
            record.arrays[f"estimate/{name}"] = clusters.to(label_dtype(partition.limit))
            record.arrays[f"labels/{name}"] = record.arrays[f"estimate/{name}"][None, None]
            record.arrays[f"probability/{name}"] = probability
        warnings = list(fit._truncation_warnings())
        if not record.facts["converged"]:
            warnings.append(
                f"The ELBO was still rising after {record.inference['max_iterations']} iterations. "
                "Raise inference.max_iterations."
            )
        record.facts["warnings"] = warnings
        return fit

    def diagnostics(self) -> pd.DataFrame:
        """For each restart, its last ELBO, its iterations and why it stopped: converged, hopeless or unfinished."""
        columns = {
            "elbo": self.trace("elbo")[:, -1].numpy(),
            "iterations": self._record.arrays["restarts/iterations"].numpy(),
            "status": self._record.facts["_restart_status"],
        }
        return pd.DataFrame(columns, index=pd.Index(np.arange(len(columns["status"])), name="restart"))

    @cached_property
    def _approximation(self) -> Approximation:
        return self.model._approximation(self.data, self._record.section("factors"))

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        sizes = {name: torch.tensor(self._sizes(name)) for name in self._partitions}
        return self._approximation.tables(self._record.section("components"), sizes)

    def _search(self, name: str, loss: Loss) -> Estimate:
        usual, partition, rng = self._estimate(name), self._partitions[name], Rng(self._record.inference["seed"], 0, 0)
        if loss.cost == 1 and (loss.max_clusters or partition.limit) > int(usual.clusters.max()):
            return usual
        draws = min(MOST_DRAWS, max(MIN_DRAWS, LABEL_BUDGET // partition.labels))
        labels = torch.empty(draws, partition.labels, dtype=label_dtype(partition.limit))
        for items, probabilities in self._approximation.probabilities(name):
            drawn = torch.searchsorted(probabilities.cumsum(1)[:, :-1].contiguous(), rng.uniform((len(items), draws)))
            labels[:, items] = drawn.T.to(labels.dtype)
        sample = Sample(labels[None])
        clusters = sample.estimate(loss)
        return Estimate(clusters, sample.certainty(clusters).probability)

    def _overflow(self, name: str) -> str | None:
        return self._is_full(name, len(self._sizes(name)))

    def _probabilities(self, name: str) -> Tensor:
        components = self._record.arrays[f"components/{name}"]
        table = torch.empty(len(self._partitions[name].items), len(components), dtype=torch.float64)
        for items, probabilities in self._approximation.probabilities(name):
            table[items] = probabilities[:, components]
        return table

    def _similarity(self, name: str) -> Tensor:
        return self._similarity_among(name, torch.arange(len(self._partitions[name].items)), 0)

    def _similarity_among(self, name: str, items: Tensor, at: int) -> Tensor:
        table = torch.empty(len(items), self._partitions[name].limit, dtype=torch.float64)
        place = torch.full((len(self._partitions[name].items),), -1).index_put((items,), torch.arange(len(items)))
        for own, probabilities in self._approximation.probabilities(name):
            wanted = place[own] >= 0
            table[place[own][wanted]] = probabilities[wanted]
        return (table @ table.T).fill_diagonal_(1)

    def _predict(self, new: Any, name: str) -> tuple[Matching, Iterator[Predicted]]:
        components, slots = self._record.arrays[f"components/{name}"], self._partitions[name].limit
        matching = Matching.one_to_one(self._estimate(name).clusters.long(), components, slots)
        return matching, self._approximation.predict(new, name)

    def _density(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        return {"density": self._approximation.density(points, groups)}
