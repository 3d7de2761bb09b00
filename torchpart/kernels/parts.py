"""The algebra of a product of kernels, each on columns of its own."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpart.kernels.built_in import BuiltInFamily, stacking_key
from torchpart.kernels.family import Completion, Family
from torchpart.kernels.normal_wishart import NormalGamma, NormalWishart
from torchpart.kernels.scaling import Scaling
from torchpart.ops.batch import select
from torchpart.ops.random import Rng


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
