from itertools import product

import pytest
import torch

import torchpart as tp
from torchpart.ops.batch import count_labels
from torchpart.priors.weights import Dirichlet, Sticks

each_prior = pytest.mark.parametrize("prior", [Dirichlet(3, 0.4), Sticks(3, 1.7), Sticks(1, 1.7)], ids=repr)


def concentration(prior):
    return torch.tensor([prior.mean_concentration], dtype=torch.float64)


@each_prior
def test_label_probabilities_sum_to_one(prior):
    counts = count_labels(torch.tensor(list(product(range(prior.size), repeat=4))), prior.size)
    assert prior.log_marginal(counts[None], concentration(prior)).exp().sum() == pytest.approx(1)


@each_prior
def test_expectations_follow_from_the_marginal(prior):
    counts = torch.tensor([[[2.5, 0.0, 4.0][: prior.size]]], dtype=torch.float64, requires_grad=True)
    marginal = prior.log_marginal(counts, concentration(prior))
    (gradient,) = torch.autograd.grad(marginal, counts)
    torch.testing.assert_close(prior.expected_log_weights(counts, concentration(prior)), gradient)
    one_more = prior.log_marginal(counts + torch.eye(prior.size), concentration(prior))
    torch.testing.assert_close(prior.expected_weights(counts, concentration(prior))[0], (one_more - marginal).exp())


def test_the_concentration_reaches_its_optimum_in_a_few_steps():
    prior = Sticks(50, tp.Gamma(1, 1))
    counts = torch.nn.functional.pad(torch.tensor([[[5.0, 3, 1]]], dtype=torch.float64), (0, 47))
    mean = 30 * concentration(prior)
    for _ in range(12):
        mean, bound = prior.improve(counts, mean)
    grid = torch.linspace(0.05, 5, 2000, dtype=torch.float64)
    assert bound >= prior.bound(counts.expand(2000, -1, -1), grid).max() - 1e-6
