"""Results of a sampled fit."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.data.base import Data
from torchpart.errors import InputError
from torchpart.models.base import Draws, Matching, Model, Posterior, Predicted
from torchpart.models.tables import intervals
from torchpart.ops.batch import label_dtype, spans
from torchpart.ops.random import Rng
from torchpart.posterior import diagnostics
from torchpart.posterior.criteria import Pointwise
from torchpart.posterior.estimate import LABEL_BUDGET, CredibleBall, Sample, match, spaced
from torchpart.posterior.fit import LOSSES, Fit
from torchpart.posterior.record import Record
from torchpart.settings import number, one_of

PARAMETER_DRAWS = 1000
"""Tables and densities come from this many evenly spaced draws, or from as few as a tenth of it for large data."""
FULLY_SEARCHED_SLICES, LEAST_EFFORT = 3, 0.1
"""More slices share the work of this many searches for a point estimate, down to this part of one each."""


class SampledFit(Fit):
    @classmethod
    def _judge(cls, model: Model, data: Data, record: Record) -> Self:
        """Add the diagnostics and the verdict to a runner's record."""
        fit, settings = cls(model, data, record), record.inference
        figures = {name: diagnostics.diagnose(draws, settings.get("superchains")) for name, draws in fit._quantities()}
        strays = {}
        if settings["chains"] > 1:
            strays = {name: np.flatnonzero(fit.agreement(name)["mode"]).tolist() for name in fit._partitions}
        steady = [name for name, draws in fit._quantities() if diagnostics.is_nearly_constant(draws)]
        record.facts |= {"diagnostics": figures, "nearly_constant": steady}
        doubts = list(diagnostics.doubts(fit._judged(), strays, settings))
        record.facts |= {
            "chains": settings["chains"],
            "draws": settings["draws"],
            "stray_chains": strays,
            **Pointwise(**record.section("pointwise")).criteria(),
            "converged": not doubts,
            "warnings": [*doubts, *fit._truncation_warnings(), *model._cautions(data, record.section("trace"))],
        }
        return fit

    def _judged(self) -> dict[str, diagnostics.Figures]:
        """The diagnostics on which the verdict rests."""
        facts = self._record.facts
        return {name: own for name, own in facts["diagnostics"].items() if name not in facts["nearly_constant"]}

    def _add_estimates(self) -> None:
        arrays = self._record.arrays
        for name in self._partitions:
            arrays[f"estimate/{name}"], arrays[f"probability/{name}"] = self._search(name, "vi")

    def diagnostics(self) -> pd.DataFrame:
        """For each quantity that is free of labelling: `rhat`, `ess_bulk`, `ess_tail` and perhaps `rhat_nested`."""
        return pd.DataFrame(self._record.facts["diagnostics"], dtype=float).T.rename_axis("quantity")

    def agreement(self, name: str) -> pd.DataFrame:
        labels = self._sliced(name)
        chains, settings = len(labels), self._record.inference
        if chains < 2:
            raise InputError("agreement compares chains, but this fit has only one.")
        # Short chains differ by chance, so each superchain is judged as one.
        size = chains // settings.get("superchains", chains)
        found = diagnostics.agreement(labels.unflatten(0, (-1, size)).flatten(1, 2))
        columns = {key: values.repeat_interleave(size).numpy() for key, values in found._asdict().items()}
        return pd.DataFrame(columns).rename_axis("chain")

    def credible_ball(self, name: str, loss: str = "vi", level: float = 0.95) -> CredibleBall | list[CredibleBall]:
        self._check_partition(name)
        if not 0 < number("level", level) <= 1:
            raise InputError(f"level must be above 0 and at most 1, not {level}.")
        estimates = self._estimate(name, one_of(*LOSSES)("loss", loss))[0]
        balls = [sample.credible_ball(own, loss, level) for sample, own in self._with_samples(name, estimates)]
        return balls[0] if self._partitions[name].slices is None else balls

    def to_arviz(self) -> Any:
        axes = {name: entries for name, entries in self._axes.items() if entries is not None}
        traces = {name: trace.numpy() for name, trace in self._traces().items()}
        labelling = {
            "coords": {f"{name}_dim": own for name, own in axes.items()},
            "dims": {n: [f"{n}_dim"] for n in axes},
        }
        with warnings.catch_warnings():
            # ArviZ takes more chains than draws for a mistake, and a total log likelihood for a pointwise one.
            warnings.simplefilter("ignore")
            import arviz

            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=traces, **labelling)
            return arviz.from_dict({"posterior": traces}, **labelling)

    @cached_property
    def _axes(self) -> dict[str, list[str] | None]:
        """The names of the entries of each trace that is a vector."""
        axes = dict(self._record.facts["_trace_axes"])
        for name, partition in self._partitions.items():
            if partition.slices is not None:
                axes[f"{name}_clusters"] = axes[f"{name}_entropy"] = [
                    str(entry) for entry in partition.slices.iloc[:, 0]
                ]
        return axes

    def _traces(self) -> dict[str, Tensor]:
        """Those that do not depend on labelling, as [chain, draw] or [chain, draw, entry]."""
        traces = self._record.section("trace").items()
        return {name: trace.flatten(min(2, trace.ndim - 1)) for name, trace in traces if self._axes.get(name, True)}

    def _quantities(self) -> Iterator[tuple[str, Tensor]]:
        for name, trace in self._traces().items():
            if trace.ndim == 2:
                yield name, trace
            else:
                yield from ((f"{name}[{entry}]", trace[..., at]) for at, entry in enumerate(self._axes[name] or []))

    def _overflow(self, name: str) -> str | None:
        partition = self._partitions[name]
        used = int(np.quantile(self.trace(f"{name}_clusters").numpy(), 0.95, axis=(0, 1), method="higher").max())
        if partition.ordered and not self._is_full(name, used):
            labels, places = self._sliced(name), partition.limit // partition.copies
            picked = labels[spaced(labels, min(200, max(20, 5 * LABEL_BUDGET // partition.labels)))]
            share = (picked.remainder_(places).amax(-1) == places - 1).double().mean(0).max()
            return f"reach the last of the {places} clusters" if share > 0.05 else None
        return self._is_full(name, used)

    def _sliced(self, name: str) -> Tensor:
        """[chain, draw, slice, item]"""
        labels = self.labels(name)
        return labels[:, :, None] if labels.ndim == 3 else labels

    def _samples(self, name: str) -> Iterator[Sample]:
        return map(Sample, self._sliced(name).unbind(2))

    def _with_samples(self, name: str, estimates: Tensor) -> Iterator[tuple[Sample, Tensor]]:
        return zip(self._samples(name), torch.atleast_2d(estimates).long(), strict=True)

    def _stack(self, name: str, by_slice: list[Tensor], fill: float = 0, axis: int = 0) -> Tensor:
        """With a slice axis if the partition has one. Slices with fewer clusters are padded along the last axis."""
        width = max(own.shape[-1] for own in by_slice)
        if self._partitions[name].slices is None:
            return by_slice[0]
        return torch.stack([pad(own, (0, width - own.shape[-1]), value=fill) for own in by_slice], axis)

    def _search(self, name: str, loss: str) -> tuple[Tensor, Tensor]:
        clusters, probabilities = [], []
        effort = min(1.0, max(LEAST_EFFORT, FULLY_SEARCHED_SLICES / self._sliced(name).shape[2]))
        for sample in self._samples(name):
            clusters.append(sample.estimate(loss, effort))
            probabilities.append(sample.probabilities(clusters[-1], own_only=True))
        estimate = self._stack(name, clusters)
        return estimate.to(label_dtype(int(estimate.max()) + 1)), self._stack(name, probabilities)

    @cached_property
    def _other_estimates(self) -> dict[tuple[str, str], tuple[Tensor, Tensor]]:
        return {}

    def _estimate(self, name: str, loss: str) -> tuple[Tensor, Tensor]:
        if loss == "vi":
            return super()._estimate(name, loss)
        if (name, loss) not in self._other_estimates:
            self._other_estimates[name, loss] = self._search(name, loss)
        return self._other_estimates[name, loss]

    def _probabilities(self, name: str) -> Tensor:
        pairs = self._with_samples(name, self._estimate(name, "vi")[0])
        return self._stack(name, [sample.probabilities(estimate) for sample, estimate in pairs])

    def _similarity(self, name: str) -> Tensor:
        return self._stack(name, [sample.similarity() for sample in self._samples(name)])

    def _similarity_among(self, name: str, items: Tensor, at: int) -> Tensor:
        labels = self._sliced(name)[:, :, at][..., items]
        return Sample(labels[spaced(labels, 500)][None]).similarity()

    @cached_property
    def _parameter_draws(self) -> Draws:
        labels, traces = self._record.section("labels"), self._record.section("trace")
        room = LABEL_BUDGET // sum(own[0, 0].numel() for own in labels.values())
        room = min(room, 20 * PARAMETER_DRAWS // max(own[0, 0, ..., 0].numel() for own in labels.values()))  # slices
        room = min(
            room, LABEL_BUDGET // (len(self.data._group_table()) * max(own.limit for own in self._partitions.values()))
        )
        for partition in self._partitions.values():
            if partition.slices is not None:  # each draw may have a table of transitions for each
                room = min(room, LABEL_BUDGET // (len(partition.slices) * partition.limit**2))
        picks = spaced(traces["log_likelihood"], min(PARAMETER_DRAWS, max(PARAMETER_DRAWS // 10, room)))
        return Draws(*({name: own[picks] for name, own in kind.items()} for kind in (labels, traces)))

    @cached_property
    def _posterior(self) -> Posterior:
        every = Draws(self._record.section("labels"), self._record.section("trace"))
        return self.model._posterior(self.data, self._parameter_draws, every, Rng(self._record.inference["seed"], 0, 0))

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._posterior.tables(self._matchings)

    def _predict(self, new: Any, name: str) -> tuple[Tensor, Iterator[Predicted]]:
        components = self._matchings[name].components
        return components.view(len(components), -1, components.shape[-1]), self._posterior.predict(new, name)

    @cached_property
    def _matchings(self) -> dict[str, Matching]:
        matchings = {}
        for name, labels in self._parameter_draws.labels.items():
            estimate = self._estimate(name, "vi")[0].long()
            by_slice = zip(
                labels.view(len(labels), -1, labels.shape[-1]).unbind(1), torch.atleast_2d(estimate), strict=True
            )
            matched = [
                torch.from_numpy(np.stack([match(one, own.numpy()) for one in draws.numpy()]))
                for draws, own in by_slice
            ]
            matchings[name] = Matching(estimate, self._stack(name, matched, fill=-1, axis=1))
        return matchings

    def _density(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        blocks = [
            [intervals(own) for at, own in enumerate(self._posterior.densities(points[block])) if at in groups]
            for block in spans(len(points), 128)
        ]
        names = {"density": "estimate", "lower": "lower", "upper": "upper"}
        return {
            name: torch.cat([torch.stack([own[key] for own in block]) for block in blocks], 1)
            for name, key in names.items()
        }
