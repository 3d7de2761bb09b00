import numpy as np
import pytest
import torch
from scipy import special, stats

from torchpart.ops.random import Rng, _TorchSource, invert_cdf

DRAWS = 20_000


def full(value):
    return torch.full((DRAWS,), value, dtype=torch.float64)


@pytest.fixture(params=["numpy", "torch"])
def rng(request):
    """Both sources, though a CPU run only ever uses the first."""
    rng = Rng(0)
    if request.param == "torch":
        rng.source = _TorchSource(np.random.SeedSequence(0), rng.device)
    return rng


def test_a_saved_state_repeats_the_draws(rng):
    def draws():
        return [rng.normal([3]), rng.integers(5, [3]), rng.gamma(full(0.3)[:3]), rng.uniform([])]

    draws()
    state, first = rng.source.get_state(), draws()
    rng.source.set_state(state)
    torch.testing.assert_close(draws(), first, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [1e-6, 2.7e-4, 0.05, 1.0, 300.0])
def test_log_gamma_draws_have_the_right_law(rng, shape):
    assert stats.kstest(rng.log_gamma(full(shape)), stats.loggamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("first", "second"), [(1e-6, 3e-6), (1e-3, 1e-3), (1.0, 1e-5), (2.0, 7.0)])
def test_log_beta_draws_have_the_right_moments(first, second):
    logs = Rng(0).log_beta(full(first), full(second))
    torch.testing.assert_close(torch.logaddexp(*logs), full(0.0))
    for draws, shape in zip(logs, (first, second), strict=True):
        variance = special.polygamma(1, shape) - special.polygamma(1, first + second)
        expected = special.digamma(shape) - special.digamma(first + second)
        assert abs(draws.mean() - expected) < 4 * (variance / DRAWS) ** 0.5


def test_a_sparse_dirichlet_picks_its_corners_in_proportion():
    weights = Rng(0).log_dirichlet(1e-6 * torch.tensor([1.0, 2, 5], dtype=torch.float64).expand(DRAWS, 3))
    assert weights.isfinite().all() and (weights.amax(1).exp() > 0.99).double().mean() > 0.999
    assert stats.chisquare(weights.argmax(1).bincount(), DRAWS * np.array([1, 2, 5]) / 8).pvalue > 1e-3


def test_categorical_draws_follow_their_logits():
    logits = 1e4 + torch.tensor([0.0, 1, 3, 0, 4, 0], dtype=torch.float64).log()
    counts = Rng(0).categorical(logits.expand(DRAWS, -1)).bincount(minlength=6)
    assert counts[[0, 3, 5]].sum() == 0
    assert stats.chisquare(counts[[1, 2, 4]], DRAWS * np.array([1, 3, 4]) / 8).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_extreme_uniforms_skip_empty_categories(dtype):
    cumulative = torch.tensor([0.0, 1, 2, 2], dtype=dtype).repeat(2, 1)
    assert invert_cdf(cumulative, torch.tensor([0, 1 - 2**-53], dtype=torch.float64)).tolist() == [2, 1]


def test_streams_differ_by_key_and_repeat_by_seed():
    draws = [Rng(*key).uniform([3]).tolist() for key in ([1], [1], [2], [1, 0], [1, 1])]
    assert draws[0] == draws[1] and len({tuple(stream) for stream in draws}) == 4
