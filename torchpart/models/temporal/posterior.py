"""Results from draws of the tRPM."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data.columns import places_among
from torchpart.data.new import NewUnits
from torchpart.data.panel import PanelData
from torchpart.models.summaries import slices
from torchpart.models.summaries.base import BySlice, Completed, Matching, Posterior, Predicted
from torchpart.models.summaries.tables import (
    atoms_table,
    hyperparameters_table,
    intervals,
    long_table,
    name_categories,
    named_traces,
)
from torchpart.models.temporal.forecast import draw_forecasts
from torchpart.models.temporal.gibbs import ConjugateGibbs, TemporalSampler
from torchpart.models.temporal.normal import Levels, Sums
from torchpart.models.temporal.normal_gibbs import NormalGibbs
from torchpart.models.temporal.predict import NewSeries, eta_from_prior, predict_paths
from torchpart.moves.sampler import Draws
from torchpart.ops.batch import count_labels, gather_rows
from torchpart.ops.paths import seating
from torchpart.ops.rand_index import rand_indices
from torchpart.ops.random import LEAST_EXPONENT, Rng
from torchpart.settings import Beta

TABLES = (
    *("atoms", "tracks", "flows", "moves", "rand_indices", "lagged_rand", "persistence"),
    *("fitted", "imputed", "forecast", "forecast_partition", "hyperparameters"),
)
LAGGED_LABELS = 2 * 10**7
"""The lagged indices use as many draws as keep their work within this."""
SD_STEPS, DENSITY_UNITS = 20, 100
"""σ is drawn again by so many nearly independent steps from its mode. A density averages so many random units."""


class TemporalPosterior(Posterior):
    predictions = ("fitted", "imputed", "forecast", "forecast_partition")

    def __init__(self, data: PanelData, sampler: TemporalSampler[Any], some: Draws, every: Draws, rng: Rng) -> None:
        self.data, self.prior, self.some, self.every, self.rng = data, sampler.prior, some, every, rng
        self.labels, prior = some.labels["units"], sampler.prior
        persistence = prior.draw_persistence(torch.zeros(len(self.labels), 2, len(data), dtype=torch.bool), rng, False)
        if "persistence" in some.traces and prior.per != "time":  # a new time's has only its prior to go by
            persistence = some.traces["persistence"].view(len(self.labels), 1, -1)
        stays = rng.uniform(self.labels[:, -1].shape) < persistence[:, 0]
        self.next_labels = prior.draw_next(self.labels[:, -1].long(), stays, rng)
        # A new cluster may take the slot of one in which nobody stayed, but does not carry it on.
        stayers = count_labels(torch.where(stays, self.next_labels, prior.size), prior.size + 1)
        self.carries_on = stayers.gather(1, self.next_labels) > 0

    @abstractmethod
    def kernel_tables(self, matching: Matching) -> dict[str, pd.DataFrame]:
        """Those of the atoms, and of fitted, imputed and forecast values."""

    @abstractmethod
    def evidence(self, new: NewUnits) -> BySlice:
        """Gives the log densities [draw, unit, slot] of some new units at a time."""

    def predict(self, new: NewUnits, partition: str) -> Iterator[Predicted]:
        prior, draws = self.prior, len(self.labels)
        nobody_stays = torch.zeros(draws, 2, 1, dtype=torch.bool)
        fitted = of_new_units = prior.draw_persistence(nobody_stays, Rng(0), counted=False)
        if "persistence" in self.some.traces:
            columns = len(self.data) if prior.per == "unit" else 1
            fitted = self.some.traces["persistence"].double().view(draws, -1, columns)
            of_new_units = of_new_units if prior.per == "unit" else fitted
        return predict_paths(prior, self.labels.long(), fitted, of_new_units, new, self.evidence(new))

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        data, matching = self.data, matchings["units"]
        times = len(matching.clusters)
        tables = {
            "tracks": long_table([data.slices, data.units], track=slices.tracks(matching.clusters) + 1),
            "flows": slices.flows(data, matching.clusters, [(time, time + 1) for time in range(times - 1)]),
            "rand_indices": slices.between_slices(data, matching.clusters),
            "lagged_rand": self._lagged_rand(matching.clusters),
            "forecast_partition": self._forecast_partition(matching),
        }
        if isinstance(self.prior.persistence, Beta):
            axis = {"time": data.slices.iloc[1:], "unit": data.units}.get(self.prior.per, pd.DataFrame(index=[0]))
            draws = self.every.traces["persistence"].flatten(0, 1).double()
            tables["persistence"] = long_table([axis], **intervals(draws.view(len(draws), -1)))
        return tables | self.kernel_tables(matching)

    def _lagged_rand(self, clusters: Tensor) -> pd.DataFrame:
        """The adjusted Rand index at each lag, averaged over the times: of the point estimates, and over the draws."""
        times = len(clusters)
        draws = self.labels[:: -(-self.labels.numel() * times // LAGGED_LABELS)]
        both = torch.cat([clusters[None], draws.long()])
        by_lag = [rand_indices(both[:, :-lag], both[:, lag:])["adjusted_rand"].mean(1) for lag in range(1, times)]
        found = torch.stack(by_lag, 1)
        return long_table([{"lag": np.arange(1, times)}], of_point_estimates=found[0], **intervals(found[1:]))

    def _forecast_partition(self, matching: Matching) -> pd.DataFrame:
        """Each unit's most probable cluster at the next time, among those of the last; 0 stands for any other."""
        last = matching.at(-1)
        drawn = (last.owners.gather(1, self.next_labels) + 1) * self.carries_on
        chances = count_labels(drawn.T, len(last.sizes) + 1) / len(drawn)
        return long_table([self.data.units], cluster=chances.argmax(1), probability=chances.amax(1))


class ConjugatePosterior(TemporalPosterior):
    def __init__(self, data: PanelData, sampler: ConjugateGibbs, some: Draws, every: Draws, rng: Rng) -> None:
        super().__init__(data, sampler, some, every, rng)
        self.draws = slices.ViewDraws(sampler.views, some, sampler.prior.size, rng)
        self.family = self.draws.families[0]

    def kernel_tables(self, matching: Matching) -> dict[str, pd.DataFrame]:
        data, family, variables = self.data, self.family, self.data.variables
        spreads = ("variance", "covariance", "residual_variance")
        means = [at for at, name in enumerate(family.parameter_names) if not name.startswith(spreads)]
        names, fitted = {"parameter": [family.parameter_names[at] for at in means]}, {}
        for time, atoms in self.draws.atoms.items():
            unit_means = gather_rows(family.parameters(atoms)[..., means], self.labels[:, time].long())
            fitted[time] = long_table([data.units, names], **intervals(unit_means))
        values = self._forecasts(matching)
        forecast = long_table([data.units, {"variable": variables.names}], **intervals(values))
        name_categories(forecast, values.flatten(1), variables.levels, family.coded_columns)
        return {
            "atoms": self.draws.atoms_table(matching),
            "fitted": slices.by_slice(data, fitted),
            "imputed": self.draws.imputed(),
            "forecast": forecast,
        }

    def _forecasts(self, matching: Matching) -> Tensor:
        """[draw, unit, variable]. A category is drawn from the unit's cluster, or from that of a unit at random."""
        data, views, last, rng = self.data, self.draws.views, self.labels[:, -1].long(), self.rng
        names, inputs, atoms = data.variables.names, views.inputs[-1], self.draws.atoms[len(data.slices) - 1]
        family = self.draws.families[-1]
        at_random = last.gather(1, rng.integers(len(data), last.shape))
        unknown = inputs.index_fill(1, torch.arange(len(names)), torch.nan)
        drawn = family.impute(gather_rows(atoms, self.next_labels.where(self.carries_on, at_random)), unknown, rng)
        completed = family.impute(gather_rows(atoms, last), inputs, rng)
        values = torch.stack(list(data.values))
        for kernel, columns in views.kernels[-1].parts_of(data.variables):
            for at in () if kernel.categorical else map(names.index, columns.names):
                forecasts = draw_forecasts(values[..., at], matching.clusters, completed[..., at], rng)
                drawn[..., at] = forecasts.round() if kernel.discrete else forecasts
        return drawn[..., : len(names)]

    def evidence(self, new: NewUnits) -> BySlice:
        return self.draws.evidence(new)

    def draw_values(self, new: NewUnits, rows: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        return self.draws.draw_values(new, rows, labels, rng)

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        counts = torch.stack([count_labels(draw_labels.long(), self.prior.size) for draw_labels in self.labels])
        shares = seating(counts, self.prior.concentration)
        return self.draws.densities(shares / shares.sum(2, keepdim=True), points)


def _variance_between(deviations: Tensor) -> Tensor:
    """As `Family.between`, for a mean and a variance."""
    return torch.nn.functional.pad(deviations[..., :1].square(), (1, 0))


class NormalPosterior(TemporalPosterior):
    def __init__(self, data: PanelData, sampler: NormalGibbs, some: Draws, every: Draws, rng: Rng) -> None:
        super().__init__(data, sampler, some, every, rng)
        self.layers, self.axes, traces = sampler.layers, sampler.trace_axes, some.traces
        layers, scaling, draws = self.layers, self.layers.scaling, len(self.labels)
        self.eta = traces.get("ar_observations", torch.zeros(draws, len(data))).double()
        self.levels = Levels(
            scaling(traces["time_mean"]),
            traces["between_sd"] / scaling.spread,
            scaling(traces["overall_mean"]),
            traces.get("ar_atoms", torch.zeros_like(traces["time_sd"])),
            traces["time_sd"] / scaling.spread,
        )
        self.values = layers.values(scaling(traces["filled"])).clone()
        sums = layers.sums(*layers.cells(self.values, self.eta), self.labels.long(), self.prior.size)
        self.sd = self._draw_sd(sums)
        self.means = layers.draw_means(sums, self.sd, self.levels, rng)
        for time in range(self.values.shape[1]):  # the values that were summed out
            mean, sd = self._law(time)
            drawn = mean + sd * rng.normal(sd.shape)
            self.values[:, time] = torch.where(layers.present[time] > 0, self.values[:, time], drawn)

    def _draw_sd(self, sums: Sums) -> Tensor:
        sd = (sums.squares / (sums.size - 1).clamp(min=1)).sqrt().clamp(self.layers.least_sd, self.layers.most_sd)
        for _ in range(SD_STEPS):
            sd = self.layers.draw_sd(sums, sd, self.levels, self.rng)
        return sd

    def _law(self, time: int) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation [draw, unit] of the values at a time."""
        mean, sd = (by_slot[:, time].gather(1, self.labels[:, time].long()) for by_slot in (self.means, self.sd))
        if not time:
            return mean, sd
        return mean + self.eta * (self.values[:, time - 1] - self.layers.origin), sd * (1 - self.eta.square()).sqrt()

    def kernel_tables(self, matching: Matching) -> dict[str, pd.DataFrame]:
        data, scaling, (name,) = self.data, self.layers.scaling, self.data.variables.names
        atoms, fitted, imputed = {}, {}, {}
        for time, clusters in enumerate(matching.clusters):
            sizes, names = clusters.bincount(), [f"mean[{name}]", f"variance[{name}]"]
            moments = [scaling.invert(self.means[:, time]), (scaling.spread * self.sd[:, time]).square()]
            whole = matching.at(time).pooled(torch.stack(moments, 2), _variance_between)
            atoms[time] = atoms_table(names, sizes, intervals(whole))
            means = scaling.invert(self._law(time)[0][..., None])
            fitted[time] = long_table([data.units, {"parameter": names[:1]}], **intervals(means))
            imputed[time] = scaling.invert(self.values[:, time, ~self.layers.seen[time]])
        values = torch.stack(list(data.values))[..., 0]
        last = scaling.invert(self.values[:, -1])
        forecasts = draw_forecasts(values, matching.clusters, last, self.rng)
        keys = ("overall_mean", "time_sd", "ar_atoms", "time_mean", "between_sd", "ar_observations")
        return {
            "atoms": slices.by_slice(data, atoms),
            "fitted": slices.by_slice(data, fitted),
            "imputed": slices.imputed_table(data, imputed),
            "forecast": long_table([data.units, {"variable": [name]}], **intervals(forecasts[..., None])),
            "hyperparameters": hyperparameters_table(named_traces(self.some.traces, keys, self.axes)),
        }

    def evidence(self, new: NewUnits) -> BySlice:
        """Each draw takes the new units' η from its prior. A value that follows a missing one does not depend on it."""
        layers = self.layers
        eta = eta_from_prior(layers, (len(self.labels), 1, 1), Rng(0, 1))
        z = layers.scaling(torch.stack(new.values))  # [time, unit, 1]

        def log_densities(units: slice, time: int) -> Tensor:
            last = z[time - 1, units]
            carried = eta * (~last.isnan() & bool(time and layers.kernel.ar_observations))
            mean = self.means[:, time, None] + carried * (last.nan_to_num() - layers.origin)
            sd = self.sd[:, time, None] * (1 - carried**2).sqrt()
            law = torch.distributions.Normal(mean, sd, validate_args=False)
            return (law.log_prob(z[time, units]) + layers.scaling.log_jacobian).masked_fill(z[time, units].isnan(), 0)

        return log_densities

    def draw_values(self, new: NewUnits, rows: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        return self._series(new, rows, labels, rng).values()

    def complete(self, new: NewUnits, rng: Rng) -> Iterator[Completed]:
        for predicted in self.predict(new, "units"):
            series = self._series(new, predicted.items, predicted.draw_labels(rng), rng)
            if self.layers.kernel.ar_observations and predicted.draw_paths:
                series.settle(predicted.draw_paths)
            yield Completed(predicted.items, series.labels, series.values())

    def _series(self, new: NewUnits, rows: Tensor, labels: Tensor, rng: Rng) -> NewSeries:
        """A unit that was fitted starts from its own η."""
        eta = eta_from_prior(self.layers, labels.shape[:2], rng) * self.layers.kernel.ar_observations
        places = torch.from_numpy(places_among(new.units.iloc[rows.numpy(), 0], self.data.units.iloc[:, 0].tolist()))
        eta = self.eta[:, places].where(places >= 0, eta)
        observed = torch.cat([cells[rows] for cells in new.values], 1)
        return NewSeries(self.layers, self.means, self.sd, observed, labels, eta, rng)

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        """Of a new value from one of the units, at random."""
        z, scaling = self.layers.scaling(points)[:, 0], self.layers.scaling
        units = Rng(0).uniform(self.eta.shape).argsort(1)[:, :DENSITY_UNITS]
        for time in range(self.values.shape[1]):
            mean, sd = (by_unit.gather(1, units)[..., None] for by_unit in self._law(time))
            kernels = ((z - mean) / sd).square_().mul_(-0.5).clamp_(min=LEAST_EXPONENT).exp_().div_(sd)
            yield kernels.mean(1) / (scaling.spread * (2 * torch.pi) ** 0.5)
