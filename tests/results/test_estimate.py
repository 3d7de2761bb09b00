from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpart as tp
from tests.reference.partitions import all_partitions, distances
from torchpart.results.estimate import Loss, Sample


def noisy_draws(seed, items, count, modes, noise, clusters=4):
    rng = np.random.default_rng(seed)
    draws = rng.integers(clusters, size=(modes, items))[rng.integers(modes, size=count)]
    draws = np.where(rng.random(draws.shape) < noise, rng.integers(clusters, size=draws.shape), draws)
    return np.take_along_axis(rng.permuted(np.tile(np.arange(clusters), (count, 1)), axis=1), draws, 1)


def sample_of(draws):
    return Sample(torch.from_numpy(draws.astype(np.int8))[None])


@pytest.mark.parametrize("loss", ["vi", "binder"])
@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 30), st.integers(1, 4), st.sampled_from([0, 0.3, 1]))
def test_the_estimate_is_the_true_minimiser(loss, seed, items, count, modes, noise):
    draws = noisy_draws(seed, items, count, modes, noise)
    found = distances(loss, sample_of(draws).estimate(Loss(loss)).numpy()[None], draws).mean()
    assert found == pytest.approx(distances(loss, all_partitions(items), draws).mean(1).min(), abs=1e-9)


def test_a_large_noisy_sample_gives_back_its_centre():
    centre = noisy_draws(0, 3000, 1, 1, 0, clusters=12)[0]
    sample = sample_of(noisy_draws(0, 3000, 800, 1, 0.2, clusters=12))
    estimate = sample.estimate(Loss())
    assert tp.adjusted_rand_index(estimate, centre) == 1
    sureness, table = sample.certainty(estimate).probability, sample.probabilities(estimate)
    assert sureness.mean() == pytest.approx(0.8 + 0.2 / 12, abs=0.005)
    torch.testing.assert_close(table.gather(1, estimate[:, None])[:, 0], sureness)
    torch.testing.assert_close(table.sum(1), torch.ones_like(sureness))


def test_similarity_is_the_share_of_draws_together():
    draws = noisy_draws(0, 9, 300, 2, 0.3)
    np.testing.assert_allclose(sample_of(draws).similarity(), (draws[:, :, None] == draws[:, None]).mean(0))


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_the_credible_ball_holds_its_share_of_the_draws(loss):
    draws = noisy_draws(0, 12, 400, 1, 0.2)
    sample = sample_of(draws)
    estimate = sample.estimate(Loss(loss))
    ball, away = sample.credible_ball(estimate, loss, 0.9), distances(loss, estimate.numpy()[None], draws)[0]
    inside = away <= ball.radius + 1e-9
    assert (away < ball.radius - 1e-9).mean() < 0.9 <= inside.mean()
    clusters = [len(set(labels)) for labels in draws[inside]]
    assert (ball.upper.max(), ball.lower.max()) == (min(clusters), max(clusters))
    assert distances(loss, estimate.numpy()[None], ball.horizontal.numpy()[None]).item() == pytest.approx(ball.radius)


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_the_indices_match_their_definitions(seed, items):
    first, second = noisy_draws(seed, items, 2, 1, 0.5)
    assert tp.rand_index(first, second) == pytest.approx(1 - distances("binder", first[None], second[None]).item())
    assert tp.variation_of_information(first, second) == pytest.approx(
        distances("vi", first[None], second[None]).item()
    )


def test_the_adjusted_rand_index_is_zero_on_average_and_one_at_best():
    first, second = [0, 0, 1, 1, 1, 2], "aabbcc"
    assert np.mean([tp.adjusted_rand_index(first, list(order)) for order in permutations(second)]) == pytest.approx(0)
    assert tp.adjusted_rand_index(first, [5, 5, 2, 2, 2, 9]) == tp.adjusted_rand_index([1], [2]) == 1
    with pytest.raises(tp.InputError, match="one label for each item"):
        tp.adjusted_rand_index(first, [1, 2])


@pytest.mark.parametrize("loss", ["vi", "binder"])
@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 3), st.sampled_from([0.3, 1, 2.5]))
def test_the_estimate_minimises_a_loss_with_a_cost_among_partitions_with_few_clusters(loss, seed, items, most, cost):
    draws = noisy_draws(seed, items, 20, 2, 0.3)

    def expected(estimate):
        def of(labels):
            sizes = np.unique(labels, return_counts=True)[1]
            return (sizes * (np.log(sizes) if loss == "vi" else sizes)).sum()

        both = np.mean([of(estimate * items * 4 + draw) for draw in draws])
        return cost * (np.mean([of(draw) for draw in draws]) - both) + of(estimate) - both

    found = sample_of(draws).estimate(Loss(loss, most, cost)).numpy()
    allowed = [candidate for candidate in all_partitions(items) if candidate.max() < most]
    assert found.max() < most and expected(found) == pytest.approx(min(map(expected, allowed)), abs=1e-9)


def test_the_error_of_a_probability_is_its_spread_over_runs_of_sticky_chains():
    rng, estimate, found = np.random.default_rng(0), torch.arange(21) % 2, []
    for _ in range(100):
        draws = estimate.repeat(8, 200, 1).to(torch.int8)
        draws[..., 0] = torch.from_numpy(rng.random((8, 20)) < 0.3).repeat_interleave(10, 1)
        found.append([float(figure[0]) for figure in Sample(draws).certainty(estimate)[:2]])
    probabilities, errors = np.array(found).T
    assert probabilities.mean() == pytest.approx(0.7, abs=0.015)
    assert errors.mean() == pytest.approx((0.21 / 160) ** 0.5, rel=0.1)
