"""Results of a sampled fit."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.errors import InputError, listing
from torchpart.fits import export, further
from torchpart.fits.fit import DENSITY_POINTS, LOSSES, USUAL_LOSS, Estimate, Fit
from torchpart.models.bound import Bound
from torchpart.models.summaries.base import Matching, Predicted
from torchpart.models.summaries.tables import intervals
from torchpart.moves.sampler import Draws
from torchpart.ops.batch import label_dtype, spans
from torchpart.results import diagnostics, modes
from torchpart.results.criteria import Pointwise
from torchpart.results.estimate import LABEL_BUDGET, CredibleBall, Loss, Sample, composite_notes, spaced
from torchpart.results.parameters import Parameters, room_for_draws, thinned
from torchpart.results.prediction import Drawn
from torchpart.settings import integer, number, one_of
from torchpart.storage.record import Record

FULLY_SEARCHED_SLICES, LEAST_EFFORT = 3, 0.1
"""More slices share the work of this many searches for a point estimate, down to this part of one each."""
_ESTIMATES = ("estimate/", "probability/", "mcse/")
"""The kinds of arrays that hold the fields of an `Estimate`."""
VISITS = "visits/mode"
"""The array [chain, draw] of a run whose modes were weighed. In the fit of one mode, a draw outside it has -1."""
_NOT_DISPERSED = (
    "The chains began at a variational fit, not at dispersed starts. If they agree, that shows only that they have "
    "explored its neighbourhood, and other modes may have been missed. To look for those, leave out inference.start."
)
LAST_PLACE_SHARE = 0.05
"""A stick is too short if its last place is occupied in more than this share of the draws."""


class SampledFit(Fit):
    """A mode's `share` in the estimates and tables is its posterior probability, or else its part of the chains."""

    @classmethod
    def judge(cls, bound: Bound, record: Record, is_one_mode: bool = False) -> Self:
        """Add the diagnostics, the modes and the verdict to a runner's record. The modes are yet to be weighed."""
        fit, settings = cls(bound, record), record.inference
        quantities = dict(fit.quantities())
        figures = diagnostics.diagnose_each(quantities, settings.get("superchains"))
        steady = [name for name, draws in quantities.items() if diagnostics.is_nearly_constant(draws)]
        sizes = {name: found.effective_draws for name, found in fit._agreements.items()}
        record.facts |= {"diagnostics": figures, "nearly_constant": steady, "similarity_ess": sizes}
        varying = (name for name in quantities if name not in steady)
        drifts = diagnostics.drifts({name: quantities[name].unflatten(0, (-1, fit._superchain)) for name in varying})
        found, strays = [list(range(settings["chains"]))], {}
        if settings["chains"] > 1 and not is_one_mode:
            strays = {name: np.flatnonzero(fit.agreement(name)["mode"]).tolist() for name in fit.partitions}
            found = fit._find_modes()
        judged = diagnostics.judged(record.facts)
        doubts = [*modes.doubts(strays, settings["chains"]), *diagnostics.doubts(judged, drifts, settings)]
        shares = [len(chains) / settings["chains"] for chains in found]
        sums = record.section("pointwise")
        cautions = [*bound.data.warnings, *bound.cautions(record.section("trace"))]
        record.facts |= {
            "chains": settings["chains"],
            "draws": settings["draws"],
            "stray_chains": strays,
            "drifting": list(drifts),
            "modes": [
                {"chains": chains, "weight": share, "share": share} for chains, share in zip(found, shares, strict=True)
            ],
            **(Pointwise(**sums).criteria() if sums else {}),
            "converged": not doubts and len(found) == 1,
            "warnings": [*doubts, *fit.truncation_warnings(), *cautions],
        }
        if not record.facts.get("dispersed_starts", True):
            record.facts["warnings"].append(_NOT_DISPERSED)
        return fit

    def add_estimates(self) -> None:
        arrays, facts = self.record.arrays, self.record.facts
        facts["cluster_components"] = {}
        for name, partition in self.partitions.items():
            found, parts = self._search_slices(name, USUAL_LOSS)
            named = zip(_ESTIMATES, found, strict=True)
            arrays |= {f"{kind}{name}": array for kind, array in named if array is not None}
            facts["cluster_components"][name] = parts[0] if partition.slices is None else parts

    def notes(self) -> list[str]:
        parts = self.record.facts["cluster_components"]
        partitions = self.partitions.items()
        return [note for name, partition in partitions for note in composite_notes(name, partition, parts[name])]

    def mode(self, index: int) -> "SampledFit":
        found = self.record.facts.get("modes") or [{"chains": chains} for chains in self._find_modes()]
        index = integer(0, len(found) - 1)("index", index)
        if len(found) == 1:
            return self
        if index not in self._mode_fits:
            self._mode_fits[index] = self._of_mode(index, found[index])
        return self._mode_fits[index]

    @cached_property
    def _mode_fits(self) -> dict[int, "SampledFit"]:
        return {}

    def _of_mode(self, index: int, mode: dict[str, Any]) -> "SampledFit":
        record = self.record.of_chains(mode["chains"])
        record.facts |= {key: mode[key] for key in ("waic", "waic_penalty", "lpml") if key in mode}
        if VISITS in self.record.arrays:
            record.arrays[VISITS] = (self.record.arrays[VISITS][mode["chains"]] == index).to(torch.int8) - 1
        fit = self.judge(self.bound, record, is_one_mode=True)
        fit.add_estimates()
        chains = listing(mode["chains"])
        opening = f"This is mode {index} of a larger run (its chains {chains}). All it says holds within that mode."
        record.facts["notes"] = [opening, *self.data.notes, *self.bound.notes(), *fit.notes()]
        return fit

    def _find_modes(self) -> list[list[int]]:
        """The chains of each, the largest first."""
        chains, draws = self.trace("log_likelihood").shape
        if chains < 2 or draws * self._superchain < modes.FEWEST_DRAWS:
            return [list(range(chains))]
        of_partitions = (f"{name}_{kind}" for name in self.partitions for kind in ("clusters", "entropy"))
        compared = ("log_likelihood", *of_partitions)
        quantities = [trace for name, trace in self.quantities() if name.startswith(compared)]
        close = modes.overlapping(map(self._by_superchain, quantities))
        for found in self._agreements.values():
            close &= found.close
        mode = modes.modes(close).repeat_interleave(self._superchain)
        return [np.flatnonzero(mode == index).tolist() for index in range(int(mode.max()) + 1)]

    @property
    def _superchain(self) -> int:
        """Its chains. Short chains differ by chance, so each superchain is compared as one."""
        chains: int = self.record.inference["chains"]
        return chains // int(self.record.inference.get("superchains", chains))

    def _by_superchain(self, draws: Tensor) -> Tensor:
        return draws.unflatten(0, (-1, self._superchain)).flatten(1, 2)

    @cached_property
    def _agreements(self) -> dict[str, modes.Agreement]:
        if self.record.inference["chains"] < 2:
            return {}
        return {name: modes.agreement(self._by_superchain(self._sliced(name))) for name in self.partitions}

    def _weights(self, key: str) -> Tensor | None:
        """[chain, draw], which give each mode the part that it has under this key. None if all are equal."""
        found, (chains, draws) = self.record.facts.get("modes", []), self.trace("log_likelihood").shape
        if (visits := self.record.arrays.get(VISITS)) is None:
            if all(mode[key] == len(mode["chains"]) / chains for mode in found):
                return None
            visits = torch.empty(chains, draws)
            for index, mode in enumerate(found):
                visits[mode["chains"]] = index
        parts, places = torch.tensor([0, *(mode[key] for mode in found)], dtype=torch.float64), visits.long() + 1
        return (parts / places.flatten().bincount(minlength=len(parts)).clamp(min=1))[places]

    @cached_property
    def _pooled(self) -> Draws:
        """The draws [chain, draw, ...] that the estimates and tables describe."""
        if (weights := self._weights("share")) is None:
            return self._draws
        some = thinned(self._draws, weights, weights.numel())
        return Draws(*({name: array[None] for name, array in kind.items()} for kind in some))

    def diagnostics(self) -> pd.DataFrame:
        """For each quantity that is free of labelling: `rhat`, `ess_bulk`, `ess_tail` and perhaps `rhat_nested`."""
        return pd.DataFrame(self.record.facts["diagnostics"], dtype=float).T.rename_axis("quantity")

    def agreement(self, name: str) -> pd.DataFrame:
        if len(self.labels(name)) < 2:
            raise InputError("agreement compares chains, but this fit has only one.")
        found = self._agreements[name]
        columns = {"within": found.within, "between": found.between, "mode": found.mode}
        by_chain = {key: column.repeat_interleave(self._superchain).numpy() for key, column in columns.items()}
        return pd.DataFrame(by_chain).rename_axis("chain")

    def acceptance(self, sweeps: int = 200) -> pd.DataFrame:
        return further.acceptance(self.bound, self.record, integer(1)("sweeps", sweeps))

    def credible_ball(self, name: str, loss: str = "vi", level: float = 0.95) -> CredibleBall | list[CredibleBall]:
        self.check_partition(name)
        if not 0 < number("level", level) <= 1:
            raise InputError(f"level must be above 0 and at most 1, not {level}.")
        estimates = self.estimate(name, Loss(one_of(*LOSSES)("loss", loss))).clusters
        balls = [
            CredibleBall.of(draws.credible_ball(centre, loss, level), self.partitions[name].items, centre)
            for draws, centre in self._with_samples(name, estimates)
        ]
        return balls[0] if self.partitions[name].slices is None else balls

    def _arviz_draws(self, log_likelihood: bool) -> export.Part:
        return export.of_draws(self.bound, self.record, self._traces(), self._axes, log_likelihood)

    @cached_property
    def _axes(self) -> dict[str, list[str] | None]:
        """The names of the entries of each trace that is a vector."""
        axes = dict(self.record.facts["_trace_axes"])
        for name, partition in self.partitions.items():
            if partition.slices is not None:
                axes[f"{name}_clusters"] = axes[f"{name}_entropy"] = list(map(str, partition.slices.iloc[:, 0]))
        return axes

    def _traces(self) -> dict[str, Tensor]:
        """Those that do not depend on labelling, as [chain, draw] or [chain, draw, entry]."""
        traces = self.record.section("trace").items()
        return {name: trace.flatten(min(2, trace.ndim - 1)) for name, trace in traces if self._axes.get(name, True)}

    def quantities(self) -> Iterator[tuple[str, Tensor]]:
        for name, trace in self._traces().items():
            if trace.ndim == 2:
                yield name, trace
            else:
                yield from ((f"{name}[{entry}]", trace[..., at]) for at, entry in enumerate(self._axes[name] or []))

    def _overflow(self, name: str) -> str | None:
        partition = self.partitions[name]
        used = int(np.quantile(self.trace(f"{name}_clusters").numpy(), 0.95, axis=(0, 1), method="higher").max())
        if partition.ordered and not self._is_full(name, used):
            labels = self._sliced(name)
            places = partition.limit // partition.copies
            picked = labels[spaced(labels, min(200, max(20, 5 * LABEL_BUDGET // partition.labels)))]
            share = (picked.remainder_(places).amax(-1) == places - 1).double().mean(0).max()
            return f"reach the last of the {places} clusters" if share > LAST_PLACE_SHARE else None
        return self._is_full(name, used)

    def _sliced(self, name: str, draws: Draws | None = None) -> Tensor:
        """[chain, draw, slice, item]"""
        labels = (draws or self._draws).labels[name]
        return labels[:, :, None] if labels.ndim == 3 else labels

    def _samples(self, name: str) -> Iterator[Sample]:
        return map(Sample, self._sliced(name, self._pooled).unbind(2))

    def _with_samples(self, name: str, estimates: Tensor) -> Iterator[tuple[Sample, Tensor]]:
        return zip(self._samples(name), torch.atleast_2d(estimates).long(), strict=True)

    def _stack(self, name: str, by_slice: Sequence[Tensor]) -> Tensor:
        """With a slice axis if the partition has one. Slices with fewer clusters are padded along the last axis."""
        width = max(table.shape[-1] for table in by_slice)
        if self.partitions[name].slices is None:
            return by_slice[0]
        return torch.stack([pad(table, (0, width - table.shape[-1])) for table in by_slice])

    def _search(self, name: str, loss: Loss) -> Estimate:
        return self._search_slices(name, loss)[0]

    def _search_slices(self, name: str, loss: Loss) -> tuple[Estimate, list[list[int]]]:
        """Also each slice's `Certainty.parts`."""
        clusters, certainties = [], []
        slices = self._sliced(name).shape[2]
        workload = min(1.0, max(LEAST_EFFORT, FULLY_SEARCHED_SLICES / slices))
        for sample, has_values in zip(self._samples(name), self.data.has_values(name, slices), strict=True):
            clusters.append(sample.within_clusters_of(has_values, sample.estimate(loss, workload)))
            certainties.append(sample.certainty(clusters[-1]))
        estimate = self._stack(name, clusters)
        probabilities, errors, parts = zip(*certainties, strict=True)
        compact = estimate.to(label_dtype(int(estimate.max()) + 1))
        return Estimate(compact, self._stack(name, probabilities), self._stack(name, errors)), list(parts)

    def _probabilities(self, name: str) -> Tensor:
        pairs = self._with_samples(name, self.estimate(name).clusters)
        return self._stack(name, [sample.probabilities(estimate) for sample, estimate in pairs])

    def _similarity(self, name: str) -> Tensor:
        return self._stack(name, [sample.similarity() for sample in self._samples(name)])

    def similarity_among(self, name: str, items: Tensor, at: int) -> Tensor:
        labels = self._sliced(name, self._pooled)[:, :, at][..., items]
        return Sample(labels[spaced(labels, 500)][None]).similarity()

    @property
    def _draws(self) -> Draws:
        return Draws(self.record.section("labels"), self.record.section("trace"))

    def _parameters_from(self, weights: Tensor | None, draws: int) -> Parameters:
        estimates = {name: self.estimate(name).clusters.long() for name in self.partitions}
        some = thinned(self._draws, weights, draws)
        return Parameters(self.bound, some, self._pooled, estimates, self.record.inference["seed"])

    @cached_property
    def _parameters(self) -> Parameters:
        """Of the draws that the tables describe."""
        return self._parameters_from(self._weights("share"), room_for_draws(self.data, self.partitions))

    @property
    def _is_stacked(self) -> bool:
        return VISITS not in self.record.arrays and len(self.record.facts.get("modes", [])) > 1

    @property
    def _predictive_weights(self) -> Tensor | None:
        return self._weights("weight" if self._is_stacked else "share")

    @cached_property
    def _predictor(self) -> Parameters:
        if not self._is_stacked:
            return self._parameters
        return self._parameters_from(self._predictive_weights, room_for_draws(self.data, self.partitions))

    def drawn(self, draws: int) -> Drawn:
        is_few = draws < room_for_draws(self.data, self.partitions)
        parameters = self._parameters_from(self._predictive_weights, draws) if is_few else self._predictor
        return Drawn(parameters.posterior, parameters.matchings)

    @property
    def _label_draws(self) -> dict[str, Tensor]:
        every = self._pooled.labels
        return {name: labels[spaced(labels, further.label_draws(self.partitions))] for name, labels in every.items()}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        tables = self._parameters.tables
        predictions = self._parameters.posterior.predictions
        return tables | {name: self._predictor.tables[name] for name in predictions if name in tables}

    def _predict(self, new: Any, name: str) -> tuple[Matching, Iterator[Predicted]]:
        return self._predictor.matchings[name], self._predictor.posterior.predict(new, name)

    def density_summary(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        def bands(block: slice) -> Tensor:
            by_group = enumerate(self._predictor.posterior.densities(points[block]))
            return torch.stack([torch.stack([*intervals(draws).values()]) for at, draws in by_group if at in groups], 1)

        density, lower, upper = torch.cat([bands(block) for block in spans(len(points), DENSITY_POINTS)], 2)
        return {"density": density, "lower": lower, "upper": upper}
