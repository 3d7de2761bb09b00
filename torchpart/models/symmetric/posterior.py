"""Results from draws of the s-HDP."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import entr
from torch import Tensor

from torchpart.backends.passes import tally
from torchpart.data.grouped import GroupedData
from torchpart.data.new import NewRows
from torchpart.errors import InputError
from torchpart.models.summaries.base import BLOCK, Matching, Posterior, Predicted
from torchpart.models.summaries.tables import (
    Axis,
    frequencies,
    hyperparameters_table,
    imputed_rows,
    intervals,
    long_table,
    named_traces,
)
from torchpart.models.symmetric.gibbs import SymmetricGibbs, fold, unfold
from torchpart.moves.sampler import Draws
from torchpart.ops.batch import block_elements, count_labels, spans
from torchpart.ops.random import LEAST_EXPONENT, Rng
from torchpart.priors.hdp import TopWeights

TABLES = ("findings", "group_partitions", "locations", "outliers", "hyperparameters", "imputed")
MAX_LISTED = 200
ISOLATED = 0.05
"""A subject is isolated in a draw where its cluster holds at most this share of the others."""


def group_ids(data: GroupedData) -> pd.DataFrame:
    return data.group_table().rename(columns={"response": "response_"})


class SymmetricPosterior(Posterior):
    def __init__(self, sampler: SymmetricGibbs, some: Draws, every: Draws, rng: Rng) -> None:
        self.sampler, self.responses, self.some, self.every = sampler, sampler.responses, some, every
        responses, rows, traces = self.responses, sampler.rows, some.traces
        self.locations = (traces["locations"] - responses.centre[:, None]) / responses.unit[:, None]
        sums = []
        for block in spans(len(self.locations), block_elements(rows.device) // responses.z.numel()):
            labels = some.labels["observations"][block][..., rows.order].flatten(0, 1).long()
            sums.append(fold(*tally(responses.errors(self.locations[block].flatten(0, 1)), labels, sampler.slots)))
        statistics, counts = (torch.cat(part) for part in zip(*sums, strict=True))
        top = sampler.hdp.start(len(counts), rows.groups, rng)
        alpha = traces["concentration"].flatten(0, 1) if "concentration" in traces else top.concentration
        top = TopWeights(traces["top_log_weights"].flatten(0, 1).double(), top.top_concentration, alpha)
        drawn = unfold(responses.family.draw(statistics, rng), sampler.hdp.draw(top, counts, rng))
        self.atoms, self.log_weights = (flat.unflatten(0, (-1, responses.count)) for flat in drawn)

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        data = self.responses.data
        names = data.variables.names
        locations = self.every.traces["locations"].flatten(0, 1)
        partitions, findings = [], []
        for name, response_locations in zip(names, locations.unbind(1), strict=True):
            listed, finding = _statements(response_locations.numpy(), [str(group) for group in data.group_ids])
            partitions.append(listed.assign(response=name)[["response", *listed]])
            findings.append({"response": name, **finding})
        tables = {
            "findings": pd.DataFrame(findings),
            "group_partitions": pd.concat(partitions, ignore_index=True),
            "locations": long_table([{"response": names}, group_ids(data)], **intervals(locations)),
            "outliers": self._outliers(),
            **imputed_rows(data, self._impute()),
        }
        keys = ("location_concentration", "top_concentration", "concentration")
        values = named_traces(self.some.traces, keys, self.sampler.trace_axes)
        return tables | ({"hyperparameters": hyperparameters_table(values)} if values else {})

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        """Of each response by itself, then for each group."""
        responses = self.responses
        for response, z in enumerate(((points - responses.centre) / responses.unit).T):
            for group, locations in enumerate(self.locations[:, response].T):
                features = responses.family.features((z - locations[:, None])[..., None])
                by_atom = features @ self.atoms[:, response].mT + self.log_weights[:, response, group, None]
                yield by_atom.clamp_(min=LEAST_EXPONENT).exp_().sum(-1) / responses.unit[response]

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        if partition == "groups":
            raise InputError("shdp predicts only observations: a new group has no place among the fitted ones.")
        new.refuse_new_groups("shdp has no location for a new group")
        responses = self.responses
        for rows in torch.arange(len(new.group)).split(max(1, BLOCK // self.atoms[..., 0].numel())):
            z, group = ((new.values[rows] - responses.centre) / responses.unit).T, new.group[rows]
            features = responses.family.features((z - self.locations[:, :, group])[..., None])
            logs = (features @ self.atoms.mT - responses.unit.log()[:, None, None]).masked_fill(z.isnan()[..., None], 0)
            logits = (logs + self.log_weights[:, :, group]).transpose(1, 2)
            yield Predicted(rows, logits.softmax(3), logits.logsumexp(3))

    def _impute(self) -> Tensor:
        """[draw, gap]"""
        responses, labels = self.responses, self.some.labels["observations"]
        row, response = responses.data.variables.values.isnan().nonzero().T
        return self._simulate(labels[:, response, row].long(), response, responses.data.group[row], Rng(0))

    def draw_values(self, new: NewRows, rows: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        drawn = self._simulate(labels, torch.arange(self.responses.count), new.group[rows, None], rng)
        return drawn.where(new.values[rows].isnan(), new.values[rows])

    def _simulate(self, labels: Tensor, response: Tensor, group: Tensor, rng: Rng) -> Tensor:
        """A value for each of the `labels` [draw, ...], to whose other axes `response` and `group` broadcast."""
        responses = self.responses
        draw = torch.arange(len(labels)).view(-1, *[1] * (labels.ndim - 1))
        z = responses.family.simulate(self.atoms[draw, response, labels], rng)[..., 0]
        return responses.centre[response] + responses.unit[response] * (z + self.locations[:, response, group])

    def _outliers(self) -> pd.DataFrame:
        """The observed values that are isolated in at least half of the draws."""
        data, labels = self.responses.data, self.some.labels["observations"]
        present = ~data.variables.values.isnan().T
        isolated = torch.zeros(present.shape, dtype=torch.float64)
        most = ISOLATED * (present.sum(1, keepdim=True) - 1)
        for draw in labels:
            labels_present = draw.long().masked_fill(~present, self.sampler.slots)
            isolated += count_labels(labels_present, self.sampler.slots + 1).gather(1, labels_present) - 1 <= most
        axes: list[Axis] = [data.row_table(), {"response": data.variables.names}]
        table = long_table(axes, value=data.variables.values, probability=(isolated * present).T / len(labels))
        return table[table["probability"] >= 0.5].sort_values("probability", ascending=False, ignore_index=True)


def _statements(locations: np.ndarray, groups: list[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """From draws [draw, group]: the posterior over partitions, and the most probable partition with its order."""
    order = locations.argsort(1, kind="stable")
    rises = np.diff(np.take_along_axis(locations, order, 1), axis=1, prepend=-np.inf) > 0
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, rises.cumsum(1) - 1, 1)
    orderings, drawn = np.unique(ranks, axis=0, return_inverse=True)

    def blocks(ranks: np.ndarray) -> list[list[int]]:
        return [np.flatnonzero(ranks == rank).tolist() for rank in range(ranks.max() + 1)]

    def text(blocks: list[list[int]], between: str) -> str:
        return between.join("{" + ", ".join(groups[group] for group in block) + "}" for block in blocks)

    chances, errors = frequencies(drawn.ravel())
    partitions, partition_of = np.unique([text(sorted(blocks(ranks)), " ") for ranks in orderings], return_inverse=True)
    probability, error = frequencies(partition_of[drawn.ravel()])
    posterior = pd.DataFrame({"partition": partitions.tolist(), "probability": probability, "probability_mcse": error})
    posterior = posterior.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
    finding = {
        "statement": text(blocks(orderings[chances.argmax()]), " < "),
        "statement_probability": chances.max(),
        "partition": posterior["partition"][0],
        "partition_probability": probability.max(),
        "entropy": entr(probability).sum() / np.log(2),
        "statement_probability_mcse": errors[chances.argmax()],
        "partition_probability_mcse": posterior["probability_mcse"][0],
    }
    return posterior.head(MAX_LISTED), finding
