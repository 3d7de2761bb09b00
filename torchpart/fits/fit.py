"""What every fit offers, whatever the model and the method."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data.archive import FORMAT_VERSION
from torchpart.data.base import Data
from torchpart.data.frames import named_columns, with_index, with_text_names
from torchpart.data.tables.reading import Reading
from torchpart.errors import InputError, unknown
from torchpart.fits import export
from torchpart.models.base import Model
from torchpart.models.bound import Bound, bind
from torchpart.models.summaries.base import Matching, Partition, Predicted
from torchpart.models.summaries.tables import by_slice_table, intervals, long_table, numbered
from torchpart.moves.sampler import FULL
from torchpart.ops.placement import methods_without_default_device
from torchpart.ops.random import Rng
from torchpart.results.estimate import CredibleBall, Loss, classes_of
from torchpart.results.parameters import PARAMETER_DRAWS
from torchpart.results.prediction import Drawn, imputed_table, prediction_table, replicate_table, replicates
from torchpart.results.predictive_checks import PredictiveCheck
from torchpart.results.profiles import OfSlice, describe, membership, profile
from torchpart.results.summary import Summary, stray_counts
from torchpart.settings import integer, one_of, positive
from torchpart.storage import folder
from torchpart.storage.claim import claimed, place_for
from torchpart.storage.record import Record

LOSSES = ("vi", "binder")
MAX_SIMILARITY_ITEMS = 25_000

USUAL_LOSS = Loss()
DENSITY_POINTS = 128
"""At a time."""
QUICK_DRAWS, FEWEST_CHECKED = 200, 20
_PREDICTIVE_STREAM = (0, 6)

Entry = TypeVar("Entry")


class Estimate(NamedTuple):
    """Each is [item] or [slice, item]."""

    clusters: Tensor  # from 0
    probability: Tensor
    error: Tensor | None = None


@methods_without_default_device
class Fit(ABC):
    """The result of `fit` or `load`. Its tensors are on the CPU, and items are in the order of the table.

    Where a partition has slices (views, times or responses), its frames have a column for them, and its tensors have a
    slice axis just before the item axis.

    Attributes:
        model: With every default filled in.
        data: What it was fitted to.

    Example:
        ```python
        print(fit.summary())
        clusters = fit.partition("observations")
        atoms = fit.table("atoms")
        ```
    """

    def __init_subclass__(cls) -> None:
        methods_without_default_device(cls)

    def __init__(self, bound: Bound, record: Record) -> None:
        self.bound = bound
        self.model: Model = bound.model
        self.data: Data = bound.data
        self.record = record
        self._other_estimates: dict[tuple[str, Loss], Estimate] = {}

    def partition(
        self, name: str, loss: str = "vi", max_clusters: int | None = None, cost: float | None = None
    ) -> pd.DataFrame:
        """The point estimate: the partition with the least expected loss.

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.
            loss: `"vi"`, the variation of information, or `"binder"`.
            max_clusters: The most that it may have.
            cost: Of parting two items that belong together, relative to joining two that do not. It is 1 by default,
                and more gives fewer clusters.

        Returns:
            The items' ids, their `cluster` (from 1, largest first) and its `probability`. A sampled fit adds that
                figure's Monte Carlo error, `probability_mcse`. The levels of the frame's own index come last.
        """
        partition = self.check_partition(name)
        most = None if max_clusters is None else integer(1)("max_clusters", max_clusters)
        cost = 1.0 if cost is None else positive("cost", cost)
        found = self.estimate(name, Loss(one_of(*LOSSES)("loss", loss), most, cost))
        columns = {"cluster": found.clusters.long() + 1, "probability": found.probability}
        errors = {} if found.error is None else {"probability_mcse": found.error}
        return self.data.with_index(by_slice_table(partition.items, partition.slices, **columns, **errors))

    def probabilities(self, name: str) -> Tensor:
        """Each item's probability of each cluster of the point estimate.

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.

        Returns:
            `[item, cluster]`. A row falls short of 1 by the probability of the clusters that the estimate lacks.
        """
        self.check_partition(name)
        return self._probabilities(name)

    def labels(self, name: str) -> Tensor:
        """The draws of a partition. A variational fit has one chain and one draw: the estimate.

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.

        Returns:
            Integers `[chain, draw, item]`, from 0.
        """
        return _look_up("partition", name, self.record.section("labels"))

    def trace(self, name: str) -> Tensor:
        """A recorded quantity.

        Args:
            name: Such as `"log_likelihood"`, `"observations_clusters"`, a hyperparameter or `"elbo"`.

        Returns:
            `[chain, draw, ...]`; in a variational fit, `[restart, iteration]`.
        """
        return _look_up("trace", name, self.record.section("trace"))

    def similarity(self, name: str) -> Tensor:
        """The probability that two items share a cluster, for at most 25,000 items.

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.

        Returns:
            `[item, item]`.
        """
        count = len(self.check_partition(name).items)
        if count > MAX_SIMILARITY_ITEMS:
            raise InputError(
                f"the similarity matrix of {count:,} items would take {8 * count**2 / 2**30:.0f} GiB; the limit is "
                f"{MAX_SIMILARITY_ITEMS:,} items. Use probabilities({name!r}) instead."
            )
        return self._similarity(name)

    def table(self, name: str) -> pd.DataFrame:
        """One of the model's tables of results, in the data's own units.

        Args:
            name: Such as `"atoms"` or `"weights"`. Each model's page lists its own.

        Returns:
            A copy. A parameter has an `estimate`, and a central 95% interval from `lower` to `upper`.
        """
        return self.data.with_index(_look_up("table", name, self.tables)).copy()

    def density(self, grid: Any, by: str = "group") -> pd.DataFrame:
        """Each group's, view's or time's posterior predictive density.

        Args:
            grid: A frame with some of the data's columns of values, for their marginal density; or an array `[point]`
                or `[point, variable]` with all. Any exposure or covariate of the kernel that it lacks is held at its
                median, or its commonest category.
            by: In a nested model, `"group_cluster"` gives a density for each cluster of groups.

        Returns:
            For each group and point, the `density` and a pointwise 95% band from `lower` to `upper`, which in a
                variational fit is approximate.
        """
        named = named_columns(grid)
        points, table = self.bound.grid(grid if named is None else self.data.as_fitted(with_text_names(named)))
        if one_of("group", "group_cluster")("by", by) == "group":
            groups = self.bound.densities_of(list(table.columns))
            return long_table([self.bound.density_ids().iloc[groups], table], **self.density_summary(points, groups))
        predictor, matchings = self.drawn(PARAMETER_DRAWS)
        by_cluster = map(predictor.cluster_densities, points.split(DENSITY_POINTS))
        bands = [intervals(matchings["groups"].average(densities)) for densities in by_cluster]
        density, lower, upper = (torch.cat([band[key] for band in bands], 1) for key in bands[0])
        axis = numbered("group_cluster", matchings["groups"].sizes)
        return long_table([axis, table], density=density, lower=lower, upper=upper)

    def predict(self, new: Any, name: str | None = None, **reading: Any) -> pd.DataFrame:
        """Place new rows, groups or units in the clusters of the point estimate. They do not change the fit.

        Args:
            new: A frame or a file with the data's columns.
            name: The partition; by default, the finest.
            **reading: For a file, keys such as `decimal`.

        Returns:
            The likeliest `cluster` and its `probability`, the predictive `log_density`, and each cluster's probability.
                Cluster 0 is any that the point estimate lacks.
        """
        name = name or list(self.partitions)[-1]
        slices = self.check_partition(name).slices
        with _naming_the_file(new):
            items = self.bound.new_items(new, Reading.from_table(reading, "data"))
            table = prediction_table(items.ids(name), slices, *self._predict(items, name))
        return with_index(table, items.keys, items.frame)

    def impute(self, new: Any, **reading: Any) -> pd.DataFrame:
        """Predict the missing values of new rows, groups or units from their other values.

        Args:
            new: As for `predict`. A column of values that it lacks is missing throughout.
            **reading: Likewise.

        Returns:
            For each missing value, its `estimate` and a 95% interval; for a category, the likeliest and its
                `probability`.
        """
        with _naming_the_file(new):
            items = self.bound.new_items(new, Reading.from_table(reading, "data"), may_lack_columns=True)
            table = imputed_table(self.bound, self.drawn(PARAMETER_DRAWS).predictor, items, self._rng())
        return with_index(table, items.keys, items.frame)

    def replicate(self, draws: int = 100, seed: int | None = None) -> pd.DataFrame:
        """Tables from the posterior predictive, one below another.

        Args:
            draws: How many.
            seed: By default, the fit's.

        Returns:
            Each `draw` has the fitted ids, times and covariates, with new values and no gaps. A row's new `cluster`
                is one of the point estimate's, or 0.
        """
        draws = integer(1)("draws", draws)
        return replicate_table(self.data, *replicates(self.bound, self.drawn(draws), draws, self._rng(seed)))

    def predictive_check(self, draws: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """Whether replicates are like the table. A large one is checked on a sample of its rows or units.

        Args:
            draws: The most replicates. The sample has about 20 values for each.
            seed: By default, the fit's.

        Returns:
            For each `statistic` and `variable`: its `observed` value, the replicates' central 95% from `lower` to
                `upper`, and `p_value`, the share of them above it. Near 0 or 1, the model does not fit.
        """
        return self.checked(integer(FEWEST_CHECKED)("draws", draws), seed).table

    def profile(self, frame: Any, name: str | None = None) -> pd.DataFrame:
        """Describe the clusters of the point estimate by columns that were not clustered.

        Args:
            frame: A table of such columns. Its rows are matched to the items by their ids, by the fitted frame's index
                or by `row`, if it has those; or else by position.
            name: The partition; by default, the finest.

        Returns:
            For each `cluster` and `variable`, the `count`, `mean` and `sd` of the items placed there. Its `estimate`,
                with a 95% interval, is the mean once misplaced items are allowed for. A column of categories has a row
                for each `level`, whose mean is its share.
        """
        return self._describe(profile, frame, name)

    def membership(self, frame: Any, name: str | None = None) -> pd.DataFrame:
        """How columns that were not clustered predict the cluster, allowing for misplaced items.

        Args:
            frame: As for `profile`.
            name: The partition; by default, the finest.

        Returns:
            For each `cluster` and `term` of a multinomial logit, the log odds against cluster 1, with a 95% interval.
                A category's term is against its first level.
        """
        return self._describe(membership, frame, name)

    @abstractmethod
    def diagnostics(self) -> pd.DataFrame:
        """The evidence behind `converged`."""

    def agreement(self, name: str) -> pd.DataFrame:
        """Whether the chains of a sampled fit visit the same partitions.

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.

        Returns:
            For each chain, the mean Binder distance `within` its own partitions and `between` them and the other
                chains', and its `mode`, which is 0 for the largest set of chains that agree.
        """
        raise self._needs_draws("agreement")

    def acceptance(self, sweeps: int = 200) -> pd.DataFrame:
        """How often each of a sampler's moves is accepted. Some of the chains go on, on the CPU, to find that out.

        Args:
            sweeps: For how many they go on. The fit is left as it is.

        Returns:
            For each `move`, its `turns` over those chains, and the share of them in which it changed the chain:
                its `acceptance`. That is near 1 for a Gibbs draw. A move that makes several proposals at once counts as
                accepted if any is. On the collapsed engine, `split_merge` counts the single tries within the passes.
        """
        raise self._needs_draws("acceptance")

    def placed_alike(self, name: str) -> pd.DataFrame:
        """Which items the best finalists of a variational fit all put in the same cluster, once theirs are paired.

        Args:
            name: The partition: `"observations"` or `"groups"`.

        Returns:
            The items' ids, their `cluster` in the point estimate, and whether each is `placed_alike`.
        """
        partition = self.check_partition(name)
        if (alike := self.record.arrays.get(f"placed_alike/{name}")) is None:
            raise InputError("placed_alike needs a variational fit with two or more finalists.")
        table = long_table([partition.items], cluster=self.estimate(name).clusters.long() + 1, placed_alike=alike)
        return self.data.with_index(table)

    def mode(self, index: int) -> "Fit":
        """The chains of one mode of a sampled fit.

        Args:
            index: Its place in `summary()["modes"]`.

        Returns:
            A fit with its own diagnostics, estimates and tables.
        """
        raise self._needs_draws("mode")

    def credible_ball(self, name: str, loss: str = "vi", level: float = 0.95) -> CredibleBall | list[CredibleBall]:
        """How far from the point estimate the posterior reaches (Wade and Ghahramani, 2018).

        Args:
            name: The partition: `"observations"`, `"groups"` or `"units"`.
            loss: The distance, `"vi"` or `"binder"`.
            level: The share of the draws that the ball holds.

        Returns:
            The ball, or a list with one for each slice.
        """
        raise self._needs_draws("credible_ball")

    def to_arviz(self, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """The traces that are free of labelling, as the `posterior` group of ArviZ's container.

        Args:
            log_likelihood: Whether to add each point's, for `arviz.loo` and `arviz.compare`. A fit does not keep those,
                so the chains go on for up to 4,000 draws in all, and both groups hold these further draws.
            posterior_predictive: Whether to add up to 1,000 replicates, as one chain, and the `observed_data`. A
                variational fit has only these.
        """
        parts = []
        if log_likelihood or not posterior_predictive or "elbo" not in self.record.facts:
            parts.append(self._arviz_draws(log_likelihood))
        if posterior_predictive:
            parts.append(export.of_replicates(self.bound, self.drawn, self._rng()))
        return export.container(parts)

    def _arviz_draws(self, log_likelihood: bool) -> export.Part:
        raise self._needs_draws("to_arviz")

    def to_pyro(self, copies: int = 1, *, program: Any = None, seed: int = 0) -> Any:
        """A variational fit as a Pyro model and guide.

        Args:
            copies: Each takes the place of a restart, so that one estimate of the ELBO sums that many draws.
            program: A subclass of `NestedProgram`, in place of that of the fit's family.
            seed: Of the program's draws.

        Returns:
            A `NestedProgram` whose guide starts at the fit.
        """
        raise InputError('to_pyro needs a variational fit. Fit with method = "cavi" or "svi".')

    def summary(self) -> Summary:
        """The clusters' sizes, the verdict, the warnings and the notes.

        Returns:
            The dict that is saved as `summary.json`. It prints as text.
        """
        sizes = {name: self._sizes(name) for name in self.partitions}
        counts = {name: [*map(len, size)] if isinstance(size[0], list) else len(size) for name, size in sizes.items()}
        facts = {key: fact for key, fact in self.record.facts.items() if not key.startswith("_")}
        run = {"model": self.model.name, "method": self.record.inference["method"], "data": self.data.describe()}
        found = {
            "clusters": counts,
            "cluster_sizes": sizes,
            "strays": {name: stray_counts(sizes[name]) for name in sizes},
        }
        return Summary(format_version=FORMAT_VERSION, **run, **found, **deepcopy(facts))

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """A page of HTML with the findings, the verdict, plots and tables.

        Args:
            path: A file to write it to as well.

        Returns:
            The page, which needs nothing outside it.
        """
        from torchpart.report.page import render  # it imports matplotlib, which is slow

        page = render(self)
        if path is not None:
            with folder.writing(Path(path)):
                folder.write_text(Path(path), page)
        return page

    def save(self, path: str | os.PathLike[str], force: bool = False, report: bool = True) -> None:
        """Write the run's folder.

        Args:
            path: The folder.
            force: Whether to replace a run that is already there. It stays until the new one is whole.
            report: Whether a saved run gets its `report.html`.
        """
        with claimed(Path(path)):
            self.write(place_for(Path(path), self.bound.result_files, force, self.data.source), report)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy leaves out what can be worked out again. It has arrays, since a process pool would keep a file open
        for each tensor.
        """
        arrays = {name: array.numpy() for name, array in self.record.arrays.items()}
        return _rebuilt, (type(self), self.model, self.data, self.record.inference, self.record.facts, arrays)

    def _repr_html_(self) -> str:
        from torchpart.report.page import card

        return card(self)

    def __repr__(self) -> str:
        summary = self.summary()
        return "\n".join([str(summary), *(f"  warning: {message}" for message in summary["warnings"])])

    @cached_property
    def partitions(self) -> dict[str, Partition]:
        return self.bound.partitions()

    def _rng(self, seed: int | None = None) -> Rng:
        return Rng(self.record.inference["seed"] if seed is None else integer(0)("seed", seed), *_PREDICTIVE_STREAM)

    def checked(self, draws: int, seed: int | None = None) -> PredictiveCheck:
        return PredictiveCheck(self.bound, self.drawn(draws), draws, self._rng(seed))

    @cached_property
    def quick_check(self) -> PredictiveCheck:
        """For the report and its plots."""
        return self.checked(QUICK_DRAWS)

    def _describe(self, of_slice: OfSlice, frame: Any, name: str | None) -> pd.DataFrame:
        name = name or list(self.partitions)[-1]
        partition, clusters = self.check_partition(name), self.estimate(name).clusters
        classes = classes_of(self._label_draws[name], clusters, partition.limit)
        return describe(of_slice, self.data, partition, clusters, classes, frame)

    @property
    @abstractmethod
    def _label_draws(self) -> dict[str, Tensor]:
        """[draw, item] or [draw, slice, item], from the posterior that the point estimate describes."""

    @abstractmethod
    def drawn(self, draws: int) -> Drawn:
        """About this many, or as many as can be held."""

    def check_partition(self, name: str) -> Partition:
        return _look_up("partition", name, self.partitions)

    def estimate(self, name: str, loss: Loss = USUAL_LOSS) -> Estimate:
        if loss == USUAL_LOSS:
            arrays = self.record.arrays
            return Estimate(arrays[f"estimate/{name}"], arrays[f"probability/{name}"], arrays.get(f"mcse/{name}"))
        if (name, loss) not in self._other_estimates:
            self._other_estimates[name, loss] = self._search(name, loss)
        return self._other_estimates[name, loss]

    @abstractmethod
    def _search(self, name: str, loss: Loss) -> Estimate: ...

    def _sizes(self, name: str) -> list[Any]:
        """The clusters' sizes; or a list of those, one for each slice."""
        by_slice = [clusters.bincount().tolist() for clusters in torch.atleast_2d(self.estimate(name).clusters).long()]
        return by_slice[0] if self.partitions[name].slices is None else by_slice

    def notes(self) -> list[str]:
        """On the results themselves."""
        return []

    def write(self, place: Path, report: bool) -> None:
        folder.begin(place, self.data, self.config_table(), self.record.section("start"))
        self.finish(place, report)

    def finish(self, path: Path, report: bool) -> None:
        tables = {name: self.data.with_index(table) for name, table in self.tables.items()}
        tables |= {name: self.partition(name) for name in self.partitions}
        folder.finish(path, self.config_table(), self.record, tables, self.summary())
        if report:
            self.report(path / folder.REPORT)

    def config_table(self) -> dict[str, Any]:
        return folder.config(self.bound, self.record.inference, self.record.section("start"))

    def quantities(self) -> Iterator[tuple[str, Tensor]]:
        """The traces that are diagnosed, each [chain, draw]."""
        raise self._needs_draws("this plot")

    def _needs_draws(self, member: str) -> InputError:
        return InputError(f'{member} needs draws, but this fit is variational. Fit with method = "gibbs".')

    def full_limits(self) -> dict[str, str]:
        """The keys of the truncations that bind, each with the words for how."""
        return self.bound.pressed(self.record.section("trace")) | {
            key: f"The {name} {overflow} that model.{key} allows"
            for name, partition in self.partitions.items()
            if (key := partition.limit_key) and (overflow := self._overflow(name))
        }

    def truncation_warnings(self) -> Iterator[str]:
        for key, how in self.full_limits().items():
            yield f"{how}, so that limit may be shaping the result. Raise model.{key} and fit again."

    def _is_full(self, name: str, used: int) -> str | None:
        limit = self.partitions[name].limit
        return f"fill {used} of the {limit} clusters" if used >= FULL * limit else None

    @abstractmethod
    def _overflow(self, name: str) -> str | None:
        """How the items press on their truncation, if they do."""

    @property
    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def _probabilities(self, name: str) -> Tensor: ...

    @abstractmethod
    def _similarity(self, name: str) -> Tensor: ...

    @abstractmethod
    def similarity_among(self, name: str, items: Tensor, at: int) -> Tensor:
        """Of some items, in one slice."""

    @abstractmethod
    def _predict(self, new: Any, name: str) -> tuple[Matching, Iterator[Predicted]]:
        """The model's predictions, and how their components make up the reported clusters."""

    @abstractmethod
    def density_summary(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        """Columns of the density table, each [group, point], for these `groups` in ascending order."""


@contextmanager
def _naming_the_file(new: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        names_file = isinstance(new, str | os.PathLike) and str(Path(new)) not in str(error)
        raise InputError(f"{new}: {error}" if names_file else str(error)) from None


def _look_up(kind: str, name: str, entries: dict[str, Entry]) -> Entry:
    if name not in entries:
        raise unknown(kind, name, entries)
    return entries[name]


def _rebuilt(kind: type[Fit], model: Model, data: Data, inference: Any, facts: Any, arrays: Any) -> Fit:
    tensors = {name: torch.from_numpy(np.require(array, requirements="W")) for name, array in arrays.items()}
    return kind(bind(model, data), Record(inference, facts, tensors))
