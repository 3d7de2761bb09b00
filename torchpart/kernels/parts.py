"""The algebra of a product of kernels, each on columns of its own."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.kernels.boxed import Boxes, Shelf, unbox
from torchpart.kernels.built_in import BuiltInFamily, shelved, stacking_key
from torchpart.kernels.family import Completion, Family
from torchpart.kernels.normal_wishart import NormalGamma, NormalWishart
from torchpart.kernels.predictive import change, draw_atom, empty_cluster, log_gain
from torchpart.kernels.scaling import Scaling
from torchpart.ops.batch import select
from torchpart.ops.jit import compiled
from torchpart.ops.random import Rng

CALL_NANOSECONDS = 8.0
"""The nominal cost of reaching a boxed part."""


class ProductFamily(BuiltInFamily):
    """The parts' features, coefficients and parameters lie end to end. So do their given inputs."""

    per_view = ("parts", "_blank")

    def __init__(self, parts: Sequence[Family], variables: Sequence[list[int]], device: torch.device) -> None:
        """`variables` has each part's."""
        self.parts, self.variables, self._given = list(parts), variables, sum(part._given for part in parts)
        given = torch.arange(self._given).split([part._given for part in parts])
        count = sum(map(len, variables))
        inputs = [torch.cat([torch.tensor(first), count + rest]) for first, rest in zip(variables, given, strict=True)]
        self.inputs, self.places = [index.to(device) for index in inputs], torch.cat(inputs).argsort().to(device)
        self._blank = torch.cat([part._blank for part in parts])[self.places]
        self.widths = [part.features(part._blank[None]).shape[1] for part in parts]
        self.parameter_names = [name for part in parts for name in part.parameter_names]
        self._shelves: dict[int, Shelf] = {}  # which hold the memory that a predictive points to

    @property
    def layout(self) -> Hashable:
        return type(self), tuple(map(stacking_key, self.parts)), tuple(map(tuple, self.variables))

    def _by_input(self, values: Tensor) -> Iterator[tuple[Family, Tensor]]:
        return zip(self.parts, (values.index_select(-1, index) for index in self.inputs), strict=True)

    def _by_feature(self, features: Tensor) -> Iterator[tuple[Family, Tensor]]:
        return zip(self.parts, features.split(self.widths, -1), strict=True)

    def _by_both(self, coefficients: Tensor, values: Tensor) -> Iterator[tuple[Family, Tensor, Tensor]]:
        inputs = (values.index_select(-1, index) for index in self.inputs)
        return zip(self.parts, coefficients.split(self.widths, -1), inputs, strict=True)

    def check(self, values: Tensor) -> None:
        for part, variables in zip(self.parts, self.variables, strict=True):
            part.check(values[:, variables])

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([part.features(inputs) for part, inputs in self._by_input(values)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return torch.cat([part.coordinates(inputs) for part, inputs in self._by_input(values)], -1)

    def _blanked(self, values: Tensor) -> Tensor:
        return select(torch.cat([part._blanked(inputs) for part, inputs in self._by_input(values)], -1), self.places)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return torch.stack([part.log_marginal(sums) for part, sums in self._by_feature(statistics)]).sum(0)

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, logs = zip(*(part.expectations(sums) for part, sums in self._by_feature(statistics)), strict=True)
        return torch.cat(means, -1), torch.stack(logs).sum(0)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        return torch.cat([part.expected_parameters(sums) for part, sums in self._by_feature(statistics)], -1)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return torch.cat([part.draw(sums, rng) for part, sums in self._by_feature(statistics)], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return torch.cat([part.parameters(atoms) for part, atoms in self._by_feature(coefficients)], -1)

    def between(self, deviations: Tensor) -> Tensor:
        by_part = deviations.split([len(part.parameter_names) for part in self.parts], -1)
        return torch.cat([part.between(of_part) for part, of_part in zip(self.parts, by_part, strict=True)], -1)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        kept = []
        for part, atoms, gaps in self._by_both(coefficients, missing):
            atoms = atoms if gaps.shape[-1] - part._given == 1 else part.without(atoms, gaps)
            kept.append(atoms.where(~part._lacks_all(gaps), 0))
        return torch.cat(kept, -1)

    def _by_pattern(self, coefficients: Tensor, missing: Tensor) -> tuple[Tensor, Completion]:
        by_part = [part._by_pattern(atoms, gaps) for part, atoms, gaps in self._by_both(coefficients, missing)]
        kept, completions = zip(*by_part, strict=True)

        def complete(sums: Tensor) -> Tensor:
            return torch.cat([of(part) for of, part in zip(completions, sums.split(self.widths, 2), strict=True)], 2)

        return torch.cat(kept, 2), complete

    def _log_densities(self, coefficients: Tensor, values: Tensor, most_gaps: int) -> Tensor:
        by_part = self._by_both(coefficients, values)
        return torch.stack([part._log_densities(atoms, inputs, most_gaps) for part, atoms, inputs in by_part]).sum(0)

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        drawn = [part.impute(atoms, inputs, rng) for part, atoms, inputs in self._by_both(coefficients, values)]
        return select(torch.cat(drawn, -1), self.places)

    @cached_property
    def gaussian_variables(self) -> dict[int, int]:
        """Each variable that a Gaussian part models, with that part's index."""
        gaussian = [at for at, part in enumerate(self.parts) if isinstance(part, NormalGamma | NormalWishart)]
        return {variable: at for at in gaussian for variable in self.variables[at]}

    @cached_property
    def scaling(self) -> Scaling:
        """That of the Gaussian parts, for drawing rounded values. It leaves the other inputs as they are."""
        joined = Scaling.identity(self.places.device)
        joined.centre, joined.spread = torch.zeros_like(self._blank), torch.ones_like(self._blank)
        for part, inputs in zip(self.parts, self.inputs, strict=True):
            if isinstance(part, NormalGamma | NormalWishart):
                joined.centre[inputs], joined.spread[inputs] = part.scaling.centre, part.scaling.spread
        return joined

    def conditional(self, atoms: Tensor, labels: Tensor, z: Tensor, variable: int) -> tuple[Tensor, Tensor]:
        """As its Gaussian part's."""
        at = self.gaussian_variables[variable]
        part: Any = self.parts[at]
        of_part = atoms.split(self.widths, -1)[at], labels, z.index_select(-1, self.inputs[at])
        return part.conditional(*of_part, self.variables[at].index(variable))

    def predictive(self, rows: int) -> "PartsPredictive":
        if rows not in self._shelves:
            self._shelves[rows] = shelved(self.parts, rows)
        shelf, sums = self._shelves[rows], empty_cluster(sum(self.widths))
        empty = np.concatenate([sums[:-1], *(kernel.empty for kernel in shelf.kernels), sums[-1:]])
        nanoseconds = sum(CALL_NANOSECONDS + kernel.nanoseconds for kernel in shelf.kernels)
        return PartsPredictive(empty, nanoseconds, shelf.boxes, np.cumsum([0, *self.widths]))


class PartsPredictive(NamedTuple):
    """The parts are boxed, so an engine is compiled once for all products. A cluster holds theirs after its sums."""

    empty: ndarray
    nanoseconds: float
    parts: Boxes
    starts: ndarray  # [part + 1]: of their features

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        return _over_parts(self, cluster, x, sign, False)

    def revise(self, cluster: ndarray, x: ndarray, sign: float) -> None:
        _over_parts(self, cluster, x, sign, True)

    def draw_atom(self, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
        start = len(atom)
        for index in range(len(self.starts) - 1):
            kernel, coefficients = unbox(self.parts, index), atom[self.starts[index] : self.starts[index + 1]]
            draw_atom(kernel, cluster[start : start + len(kernel.empty)], coefficients, stream)
            start += len(kernel.empty)


@compiled
def _over_parts(product: PartsPredictive, cluster: ndarray, x: ndarray, sign: float, changing: bool) -> float:
    """The sum of the parts' gains. If `changing`, `x` also joins or leaves each."""
    start, total = len(x), 0.0
    for index in range(len(product.starts) - 1):
        kernel, features = unbox(product.parts, index), x[product.starts[index] : product.starts[index + 1]]
        part = cluster[start : start + len(kernel.empty)]
        gain = log_gain(kernel, part, features, sign)
        if changing:
            change(kernel, part, features, sign, gain)
        start, total = start + len(part), total + gain
    return total
