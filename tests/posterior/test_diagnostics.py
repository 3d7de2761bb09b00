import json

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from tests.posterior.test_estimate import noisy_draws
from torchpart.posterior.diagnostics import agreement, diagnose, doubts, is_nearly_constant


def verdict(draws, superchains=None, strays=None):
    draws = torch.as_tensor(draws)
    figures = {"x": diagnose(draws, superchains)}
    json.dumps(figures, allow_nan=False)
    settings = {"chains": len(draws), "draws": draws.shape[1], "superchains": superchains}
    return " ".join(doubts(figures, strays or {}, settings))


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_well_mixed_and_constant_chains_pass():
    assert verdict(normal(4, 500)) == verdict(np.ones((4, 500))) == verdict(normal(4, 500) > 0) == ""


@pytest.mark.parametrize(
    "draws",
    [
        normal(4, 500) + np.array([[0], [0], [0], [1.5]]),
        normal(4, 500) * [[1], [1], [1], [5]],
        np.eye(4, 1).repeat(500, 1),
    ],
    ids=["shifted", "wider", "stuck"],
)
def test_a_planted_chain_is_flagged(draws):
    assert "R-hat is above 1.05 for x" in verdict(draws)


def test_the_effective_size_of_an_autoregression_is_right():
    draws = torch.from_numpy(lfilter([1], [1, -0.8], normal(8, 4000)))
    assert diagnose(draws, None)["ess_bulk"] == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)
    assert "fewer than 100 independent" in verdict(lfilter([1], [1, -0.98], normal(2, 500)))


def test_nested_rhat_judges_many_short_chains():
    sticky = normal(256, 1) + 0.3 * normal(257, 6)[1:]  # in equilibrium, but each chain barely moves
    assert "R-hat" in verdict(sticky) and verdict(sticky, superchains=8) == ""
    assert "nested R-hat" in verdict(sticky + 1.5 * (np.arange(256)[:, None] < 32), superchains=8)


@pytest.mark.parametrize("shape", [(1, 500), (8, 3)])
def test_too_little_to_judge_is_not_converged(shape):
    assert "cannot be judged" in verdict(normal(*shape))


def chains_of(*seeds, items, noise):
    """Chains with the same seed share a mode, and nothing else."""
    pools = {seed: iter(noisy_draws(seed, items, 200 * len(seeds), 1, noise).reshape(-1, 200, items)) for seed in seeds}
    return torch.from_numpy(np.stack([next(pools[seed]) for seed in seeds]))[:, :, None]


@pytest.mark.parametrize("items", [12, 1000])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_chains_in_another_mode_are_named(items, noise):
    assert agreement(chains_of(0, 0, 0, 0, 0, items=items, noise=noise)).mode.tolist() == [0] * 5
    found = agreement(chains_of(1, 0, 0, 2, 0, 1, items=items, noise=noise))
    assert found.mode.tolist() == [1, 0, 0, 2, 0, 1] and (found.between > found.within).all()
    assert "(counting from 0: 0, 3, 5)" in verdict(normal(6, 200), strays={"groups": [0, 3, 5]})


def test_chains_that_all_move_between_modes_agree():
    draws = noisy_draws(0, 30, 1200, 3, 0.05).reshape(4, 300, 1, 30)
    assert not agreement(torch.from_numpy(draws)).mode.any()


def test_a_count_is_nearly_constant_only_if_its_rare_visits_are_spread_over_the_chains():
    def visiting(*lengths):
        return torch.stack([3 + (torch.arange(1000) < length) for length in lengths])

    assert is_nearly_constant(visiting(0, 30, 12, 25)) and is_nearly_constant(visiting(0, 0, 0, 15))
    assert not is_nearly_constant(visiting(0, 0, 0, 70))
    assert not is_nearly_constant(visiting(30, 20, 25, 10)) and not is_nearly_constant(visiting(0, 0, 0, 0))
