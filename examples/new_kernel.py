"""A kernel of your own: exponential waiting times, whose rates have a Gamma prior.

Run this file, or name it to the command line: torchpart fit config.toml --plugin examples/new_kernel.py
"""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

import torchpart as tp


@tp.register
class Exponential(tp.Kernel):
    """Each variable is Exponential(λ), with λ ~ Gamma(`shape`, `rate`). By default 1 / λ is near the data's mean."""

    name = "exponential"
    shape: float = 2.0
    rate: float | None = None

    def resolve(self, variables: tp.Variables) -> Self:
        return self if self.rate else replace(self, rate=float(variables.values.nanmean()))

    def family(self, variables: tp.Variables, device: torch.device) -> tp.Family:
        assert self.rate is not None
        return GammaExponential(
            variables.names, torch.tensor([self.shape, self.rate], dtype=torch.float64, device=device)
        )


class GammaExponential(tp.Family):
    """The log density is Σ log λ − Σ λ y. So the features are (1, y), and the coefficients (Σ log λ, −λ)."""

    def __init__(self, names: list[str], prior: Tensor) -> None:
        self.parameter_names = [f"rate[{name}]" for name in names]
        self.shape, self.rate = prior

    def check(self, values: Tensor) -> None:
        if (values < 0).any():
            raise tp.InputError("the exponential kernel needs values that are not negative.")

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(values[..., :1]), values], -1)

    def posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.rate + statistics[..., 1:]
        return (self.shape + statistics[..., :1]).expand_as(rate), rate

    def log_marginal(self, statistics: Tensor) -> Tensor:
        shape, rate = self.posterior(statistics)
        return (shape.lgamma() - shape * rate.log() - self.shape.lgamma() + self.shape * self.rate.log()).sum(-1)

    def draw(self, statistics: Tensor, rng: tp.Rng) -> Tensor:
        shape, rate = self.posterior(statistics)
        log_rates = rng.log_gamma(shape) - rate.log()
        return torch.cat([log_rates.sum(-1, keepdim=True), -log_rates.exp()], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return -coefficients[..., 1:]

    def simulate(self, coefficients: Tensor, rng: tp.Rng) -> Tensor:
        rates = self.parameters(coefficients)
        return -(1 - rng.uniform(rates.shape)).log() / rates

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        """Optional. A missing variable loses both of its terms: its log λ in coefficient 0, and its −λ y."""
        rates = self.parameters(coefficients)
        return torch.cat([(rates.log() * ~missing).sum(-1, keepdim=True), -rates * ~missing], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return (values + 1e-3 * self.rate).log()  # waiting times differ by factors


if __name__ == "__main__":
    print(tp.check_kernel(Exponential()))
    desk = torch.arange(300) % 3
    waits = -(1 - tp.Rng(0).uniform([300, 4])).log() * torch.where(desk == 0, 20.0, 1.0)[:, None]
    fit = tp.fit(tp.FiSAN(kernel=Exponential()), tp.GroupedData.from_arrays(waits, desk), seed=0)
    print(fit, fit.table("atoms"), sep="\n")
