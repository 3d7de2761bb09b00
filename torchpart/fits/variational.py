"""Results of a variational fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.fits import further
from torchpart.fits.fit import Estimate, Fit
from torchpart.models.bound import Bound
from torchpart.models.summaries.base import Approximation, Matching, Predicted
from torchpart.ops.batch import label_dtype, largest_first
from torchpart.ops.rand_index import rand_indices
from torchpart.ops.random import Rng
from torchpart.results.estimate import LABEL_BUDGET, MIN_DRAWS, Loss, Sample
from torchpart.results.modes import Finalist, compared, disagreement, margin, partners
from torchpart.results.prediction import Drawn
from torchpart.results.summary import Summary
from torchpart.settings import integer
from torchpart.storage.record import Record

MOST_DRAWS = 1000
"""Of labels from the approximation, for a point estimate with `max_clusters` or a `cost`."""
APPROXIMATE = "approximate"
"""The label of intervals that are the variational factors', which are mostly narrower than the posterior's."""


class VariationalFit(Fit):
    """Without `max_clusters` or a `cost`, the point estimate gives each item its most probable component."""

    @classmethod
    def conclude(cls, bound: Bound, record: Record, finalists: Sequence[Finalist]) -> Self:
        """Add the point estimates, the finalists' agreement and the warnings to a runner's record."""
        fit = cls(bound, record)
        device = torch.device(record.facts["device"])
        best = fit.approximation if device.type == "cpu" else bound.approximation(finalists[0].factors, device)
        for name, (component, probability) in fit._most_probable(best).items():
            clusters, record.arrays[f"components/{name}"] = largest_first(component)
            record.arrays[f"estimate/{name}"] = clusters.to(label_dtype(fit.partitions[name].limit))
            record.arrays[f"labels/{name}"] = record.arrays[f"estimate/{name}"][None, None]
            record.arrays[f"probability/{name}"] = probability
        warnings = [*fit.truncation_warnings(), *bound.data.warnings]
        if not record.facts["converged"]:
            most = record.inference["max_iterations"]
            warnings.append(f"The ELBO was still rising after {most} iterations. Raise inference.max_iterations.")
        record.facts["warnings"] = warnings + fit._compare(best, finalists)
        return fit

    def _most_probable(self, approximation: Approximation) -> dict[str, tuple[Tensor, Tensor]]:
        """For each partition, each item's most probable component and its probability.

        Each block is written in place. Kept apart, they could pin much freed memory between them.
        """
        found, device = {}, self.record.facts["device"]
        for name, partition in self.partitions.items():
            component = torch.empty(len(partition.items), dtype=torch.int64, device=device)
            probability = torch.empty_like(component, dtype=torch.float64)
            for items, table in approximation.probabilities(name):
                probability[items], component[items] = table.max(1)
            found[name] = component.cpu(), probability.cpu()
        return found

    def _compare(self, best: Approximation, finalists: Sequence[Finalist]) -> list[str]:
        """Record how the others agree with the first, and warn where the best do not.

        An item's probability becomes its mean over the finalists that are near the best.
        """
        arrays, lowest = self.record.arrays, finalists[0].elbo - margin(len(self.data.frame))
        estimates = {name: self.estimate(name).clusters for name in self.partitions}
        alike = {name: torch.ones(len(clusters), dtype=torch.bool) for name, clusters in estimates.items()}
        listed = [{"elbo": finalists[0].elbo, "near_best": True, "adjusted_rand_index": dict.fromkeys(estimates, 1.0)}]
        chances = {name: [arrays[f"probability/{name}"]] for name in estimates}
        for elbo, factors in finalists[1:]:
            found = self._most_probable(other := best.with_factors(factors))
            of_pairs = {name: rand_indices(estimates[name], found[name][0]) for name in estimates}
            indices = {name: float(both["adjusted_rand"]) for name, both in of_pairs.items()}
            listed.append({"elbo": elbo, "near_best": elbo >= lowest, "adjusted_rand_index": indices})
            for name in estimates if len(compared(listed)) == len(listed) else ():
                component, probability = found[name]
                partner = partners(estimates[name], component, self.partitions[name].limit)
                alike[name] &= partner == component
                if elbo >= lowest:
                    moved = (partner != component).nonzero()[:, 0]
                    chances[name].append(probability.index_put_((moved,), other.chances(name, moved, partner[moved])))
        arrays |= {f"probability/{name}": torch.stack(each).mean(0) for name, each in chances.items()}
        self.record.facts["finalists"] = listed
        if len(finalists) > 1:
            arrays |= {f"placed_alike/{name}": items for name, items in alike.items()}
        for name in best.global_factors:
            arrays[f"finalists/{name}"] = torch.stack([factors[name] for elbo, factors in finalists if elbo >= lowest])
        doubts = (disagreement(name, listed, self.partitions[name].items, alike[name]) for name in estimates)
        return [doubt for doubt in doubts if doubt]

    def summary(self) -> Summary:
        return Summary(super().summary(), family=self.family, intervals=APPROXIMATE)

    def table(self, name: str) -> pd.DataFrame:
        return _labelled(super().table(name))

    def density(self, grid: Any, by: str = "group") -> pd.DataFrame:
        return _labelled(super().density(grid, by))

    def to_pyro(self, copies: int = 1, *, program: Any = None, seed: int = 0) -> Any:
        kind = self.bound.program_type(program, self.family if program is None else None)
        rng = Rng(integer(0)("seed", seed))
        factors = self.record.section("factors")
        return self.bound.program(factors, integer(1)("copies", copies), rng, kind)

    @property
    def family(self) -> str:
        return str(self.record.inference["family"])

    @property
    def near_best(self) -> dict[str, Tensor]:
        """The global factors [finalist, ...] of the finalists near the best."""
        return self.record.section("finalists")

    def diagnostics(self) -> pd.DataFrame:
        """For each restart, its last ELBO, its iterations and why it stopped: converged, hopeless or unfinished."""
        iterations, status = self.record.arrays["restarts/iterations"].numpy(), self.record.facts["_restart_status"]
        columns = {"elbo": self.trace("elbo")[:, -1].numpy(), "iterations": iterations, "status": status}
        return pd.DataFrame(columns, index=pd.Index(np.arange(len(status)), name="restart"))

    @cached_property
    def approximation(self) -> Approximation:
        return self.bound.approximation(self.record.section("factors"))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        sizes = {name: torch.tensor(self._sizes(name)) for name in self.partitions}
        tables = self.approximation.tables(self.record.section("components"), sizes)
        alike = self.record.section("placed_alike")
        return tables | ({"placed_alike": self.placed_alike("groups")} if alike and not alike["groups"].all() else {})

    def _search(self, name: str, loss: Loss) -> Estimate:
        usual = self.estimate(name)
        partition = self.partitions[name]
        rng = Rng(self.record.inference["seed"], 0, 0)
        if loss.cost == 1 and (loss.max_clusters or partition.limit) > int(usual.clusters.max()):
            return usual
        draws = min(MOST_DRAWS, max(MIN_DRAWS, LABEL_BUDGET // partition.labels))
        sample = Sample(self.approximation.draw_labels([name], draws, rng)[name][None])
        clusters = sample.estimate(loss)
        return Estimate(clusters, sample.certainty(clusters).probability)

    def _overflow(self, name: str) -> str | None:
        return self._is_full(name, len(self._sizes(name)))

    def _probabilities(self, name: str) -> Tensor:
        components = self.record.arrays[f"components/{name}"]
        table = torch.empty(len(self.partitions[name].items), len(components), dtype=torch.float64)
        for items, probabilities in self.approximation.probabilities(name):
            table[items] = probabilities[:, components]
        return table

    def _similarity(self, name: str) -> Tensor:
        return self.similarity_among(name, torch.arange(len(self.partitions[name].items)), 0)

    def similarity_among(self, name: str, items: Tensor, at: int) -> Tensor:
        return self.approximation.similarity(name, items)

    def _predict(self, new: Any, name: str) -> tuple[Matching, Iterator[Predicted]]:
        return self._matching(name, 1), self.approximation.predict(new, name)

    def _matching(self, name: str, draws: int) -> Matching:
        components, slots = self.record.arrays[f"components/{name}"], self.partitions[name].limit
        return Matching.one_to_one(self.estimate(name).clusters.long(), components, slots, draws)

    def drawn(self, draws: int) -> Drawn:
        predictor, count = self.approximation.predictor(draws, Rng(self.record.inference["seed"], 0, 0))
        return Drawn(predictor, {name: self._matching(name, count) for name in self.partitions})

    @cached_property
    def _label_draws(self) -> dict[str, Tensor]:
        return further.draws_near(self.bound, self.approximation, self.record.inference["seed"])

    def density_summary(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        return self.approximation.density(points, groups)


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    table.attrs["intervals"] = APPROXIMATE
    return table
