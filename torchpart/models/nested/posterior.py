"""Results from draws of a nested model."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from torchpart.backends.passes import tally
from torchpart.data.grouped import GroupedData
from torchpart.data.new import NewRows
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.predict import predict_nested
from torchpart.models.nested.tables import nested_tables
from torchpart.models.summaries.base import Posterior, Predicted
from torchpart.models.summaries.matching import Matching
from torchpart.models.summaries.predict import log_densities
from torchpart.models.summaries.tables import imputed_rows, intervals
from torchpart.moves.imputation import FILLED, Latent
from torchpart.moves.sampler import Draws
from torchpart.ops.batch import block_elements, count_labels, one_hot, spans, sum_rows
from torchpart.ops.random import Rng


class NestedPosterior(Posterior):
    predictions = ("imputed",)

    def __init__(self, data: GroupedData, mixture: NestedMixture, latent: Latent, draws: Draws, rng: Rng) -> None:
        self.mixture, rows = mixture, mixture.rows
        self.clusters = draws.labels["groups"].long()
        count, filled = len(self.clusters), draws.traces.get(FILLED)
        self.imputed = imputed_rows(data, filled)
        atoms, counts = [], []
        numbers_in_a_draw = max(rows.count, latent.chain_numbers // 4, mixture.atoms * rows.width)
        for block in spans(count, 4 * block_elements(rows.device) // numbers_in_a_draw):
            labels = draws.labels["observations"][block][:, rows.order].long()
            settled = latent.settled_rows(labels, mixture.atoms, rng, None if filled is None else filled[block])
            statistics, by_group = tally(settled, labels, mixture.atoms)
            atoms.append(mixture.family.draw(statistics, rng))
            counts.append(sum_rows(by_group, self.clusters[block], mixture.clusters))
        self.atoms = torch.cat(atoms)  # [draw, atom, feature]
        cells, sizes = torch.cat(counts), count_labels(self.clusters, mixture.clusters)[:, None]
        alpha = mixture.group_prior.from_traces("group", draws.traces, sizes, rng)
        beta = mixture.atom_prior.from_traces("atom", draws.traces, cells, rng)
        self.omega = mixture.atom_prior.draw(cells, beta, rng).exp()  # [draw, cluster, atom]
        self.pi = mixture.group_prior.draw(sizes, alpha, rng).exp()
        self.hyperparameters = mixture.group_prior.hyperparameters("group", alpha)
        self.hyperparameters |= mixture.atom_prior.hyperparameters("atom", beta)

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        groups, atoms, family = matchings["groups"], matchings["observations"], self.mixture.family
        parameters = atoms.pooled(family.parameters(self.atoms), family.between)
        omega, pi = groups.average(atoms.total(self.omega.mT).mT), groups.total(self.pi.mT)[..., 0]
        concentrations = torch.stack(list(self.hyperparameters.values()), 1)
        columns = [intervals(draws) for draws in (parameters, omega, pi, concentrations)]
        sizes = {name: matching.sizes for name, matching in matchings.items()}
        return nested_tables(family, sizes, columns, list(self.hyperparameters)) | self.imputed

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        by_cluster = self.omega @ (self.atoms @ self.mixture.family.features(points).T).exp()  # [draw, cluster, point]
        for clusters in self.clusters.T:
            yield by_cluster[torch.arange(len(clusters)), clusters]

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        weights = (self.pi, self.omega, lambda groups: one_hot(self.clusters[:, groups], self.mixture.clusters))
        return predict_nested(new, partition, partial(log_densities, self.mixture.family, self.atoms), *weights)
