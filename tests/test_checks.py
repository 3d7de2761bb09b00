"""The checks of a user's kernel and model pass right ones, and name the mistake in wrong ones."""

import numpy as np
import pytest
import torch

import torchpart as tp
from examples.new_kernel import Exponential, GammaExponential
from examples.new_model import SparseMixture
from examples.new_nested_model import AdaptiveSAN
from torchpart.models.grouped.hdp import BoundHDP

TWO_COLUMNS = np.random.default_rng(0).gamma(2, size=(30, 2))


@pytest.mark.parametrize(
    ("kernel", "values"),
    [
        *((kernel, None) for kernel in (Exponential(), tp.Gaussian(), tp.Poisson(), tp.Categorical())),
        *((kernel, TWO_COLUMNS) for kernel in (Exponential(), tp.Gaussian(), tp.DiagonalGaussian())),
        (tp.KnownVarianceGaussian(variance=2), None),
        (tp.FactorGaussian(loadings=[[1, 0.5]]), TWO_COLUMNS),
    ],
    ids=lambda case: getattr(case, "name", ""),
)
def test_a_right_kernel_passes(kernel, values):
    assert "posterior_draws" in tp.check_kernel(kernel, values)


RIGHT = GammaExponential
WRONG_FAMILIES = {
    "the prior's constant is left out": (
        "marginal_of_no_rows",
        {"log_marginal": lambda self, statistics: RIGHT.log_marginal(self, statistics) + 0.3},
    ),
    "the draw ignores the prior": (
        "posterior_draws",
        {
            "draw": lambda self, statistics, rng: RIGHT.draw(
                self, statistics - torch.tensor([2, self.rate]) * (statistics[..., :1] > 0), rng
            )
        },
    ),
    "the draw is the posterior mean": (
        "posterior_predictive",
        {"draw": lambda self, statistics, rng: self.expectations(statistics)[0]},
    ),
    "the rate is taken for a scale": (
        "simulation",
        {"simulate": lambda self, atoms, rng: RIGHT.simulate(self, atoms, rng) * self.parameters(atoms) ** 2},
    ),
    "a term in the values is left out": (
        "normalisation",
        {
            "features": lambda self, values: RIGHT.features(self, values / 2),
            "simulate": lambda self, atoms, rng: 2 * RIGHT.simulate(self, atoms, rng),
        },
    ),
    "a missing variable's normaliser is left in": (
        "with two columns, missing_values",
        {"without": lambda self, atoms, missing: torch.cat([atoms[..., :1], atoms[..., 1:] * ~missing], -1)},
    ),
    "NaN is refused": ("let NaN pass", {"check": lambda self, values: RIGHT.check(self, values.nan_to_num(-1))}),
    "one leading axis is assumed": ("shapes", {"parameters": lambda self, atoms: -atoms[:, 1:]}),
    "feature 0 is not 1": (
        "took none|feature 0",
        {"features": lambda self, values: RIGHT.features(self, values).flip(-1)},
    ),
    "the global generator is used": (
        "global generator",
        {"simulate": lambda self, atoms, rng: torch.distributions.Exponential(self.parameters(atoms)).sample()},
    ),
}


@pytest.mark.parametrize(("message", "methods"), WRONG_FAMILIES.values(), ids=WRONG_FAMILIES)
def test_a_wrong_kernel_is_caught(message, methods):
    class Wrong(Exponential):
        def family(self, variables, device):
            return type("WrongFamily", (RIGHT,), methods)(
                variables.names, torch.tensor([self.shape, self.rate]).double()
            )

    with pytest.raises(AssertionError, match=message):
        tp.check_kernel(Wrong(), TWO_COLUMNS[:, 0] if message == "simulation" else None)


def test_a_kernel_of_counts_must_say_that_it_is_discrete():
    with pytest.raises(AssertionError, match="discrete = True"):
        tp.check_kernel(type("Wrong", (tp.Poisson,), {"discrete": False})(), [0, 3, 1, 7, 2])


@pytest.mark.parametrize(
    "model",
    [
        SparseMixture(max_clusters=4, sparsity=tp.Gamma(2, 4), kernel=Exponential()),
        *(
            pytest.param(model(), marks=pytest.mark.thorough)
            for model in (SparseMixture, tp.HDP, tp.HMFM, tp.MFM, tp.FiSAN, tp.CAM, tp.NDP, tp.THDP, tp.EDP, tp.TRPM)
        ),
    ],
    ids=lambda model: model.name,
)
def test_a_right_model_passes(model):
    assert tp.check_model(model)[-1] == "tiny_posterior"


def changed(edit):
    return {"update_weights": lambda self, *given: edit(SparseMixture.update_weights(self, *given), *given)}


class Splitting(SparseMixture):
    def log_label_prior(self, state, counts):
        return (counts + state["e"][:, None, None]).lgamma().sum((1, 2))

    def reorder_atoms(self, state, counts, rng):
        order = rng.uniform(counts[:, 0].shape).argsort(1)
        return {**state, "log_weights": state["log_weights"].gather(2, order[:, None].expand_as(counts))}, order


class Probit(tp.CovariateModel):
    """Two atoms, of which the first has the weight Φ(slope × x)."""

    prior_variance = 1.0

    def draw_parameters(self, chains, covariates, rng):
        return {"slope": rng.normal([chains])}

    def log_weights(self, state, covariates):
        return torch.special.log_ndtr(state["slope"][:, None, None] * torch.cat([covariates, -covariates], 1))

    def update_parameters(self, state, counts, covariates, rng):
        def log_posterior(slope):
            of_labels = (counts * self.log_weights({"slope": slope}, covariates)).sum((1, 2))
            return of_labels - slope**2 / (2 * self.prior_variance)

        old = state["slope"]
        new = old + rng.normal(old.shape)
        return {"slope": new.where(rng.accept(log_posterior(new) - log_posterior(old)), old)}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [Splitting(max_clusters=4), Probit(), AdaptiveSAN(max_atoms=4, sparsity=tp.Gamma(2, 4))],
    ids=["optional moves", "covariates", "nested"],
)
def test_a_right_model_with_more_methods_passes(model):
    assert tp.check_model(model) == ["settings", "prior_weights", "joint_distribution", "tiny_posterior"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [tp.DP(discount=0.3), tp.HHDP(), tp.GriffithsMilneDDP(), tp.LSBP(), tp.LinearDDP(), tp.WeightedDDP()],
    ids=lambda model: model.name,
)
def test_the_dirichlet_processes_and_their_kin_pass(model):
    assert tp.check_model(model)[-1] == "tiny_posterior"


def test_a_wrong_step_given_covariates_is_caught():
    with pytest.raises(AssertionError, match="changed the law of"):
        tp.check_model(type("Wrong", (Probit,), {"prior_variance": 2.0})())


def test_a_wrong_step_of_a_nested_model_is_caught():
    def ignoring_the_counts(self, state, counts, rows, rng):
        return AdaptiveSAN.update_parameters(self, state, 0 * counts, rows, rng)

    with pytest.raises(AssertionError, match="changed the law of"):
        tp.check_model(
            type("Wrong", (AdaptiveSAN,), {"update_parameters": ignoring_the_counts})(
                max_atoms=4, sparsity=tp.Gamma(2, 4)
            )
        )


WRONG_MODELS = {
    "the atoms change places without their weights": (
        "or the reordering",
        {"reorder_atoms": lambda self, state, counts, rng: (state, rng.uniform(counts[:, 0].shape).argsort(1))},
    ),
    "the Jacobian is left out": (
        "changed the law of",
        {"log_posterior": lambda self, e, counts: SparseMixture.log_posterior(self, e, counts) - e.log()},
    ),
    "the counts are ignored": (
        "changed the law of the probability",
        {"update_weights": lambda self, state, counts, rng: self.draw_weights(*counts.shape[:2], rng)},
    ),
    "the groups are mixed up": (
        "changed the law of",
        {
            "update_weights": lambda self, state, counts, rng: SparseMixture.update_weights(
                self, state, counts.flip(1), rng
            )
        },
    ),
    "nothing moves": ("never changes", {"update_weights": lambda self, state, counts, rng: state}),
    "the weights are not normalised": (
        "sum to 1",
        changed(lambda new, *_: new | {"log_weights": new["log_weights"] + 1}),
    ),
    "an entry is dropped": ("must return", changed(lambda new, *_: {"log_weights": new["log_weights"]})),
    "the counts are overwritten": ("in place", changed(lambda new, state, counts, rng: (counts.add_(1), new)[1])),
}


@pytest.mark.parametrize(("message", "methods"), WRONG_MODELS.values(), ids=WRONG_MODELS)
def test_a_wrong_model_is_caught(message, methods):
    with pytest.raises(AssertionError, match=message):
        tp.check_model(type("Wrong", (SparseMixture,), methods)(max_clusters=4))


@pytest.mark.thorough
def test_a_sampler_that_disagrees_with_its_prior_is_caught(monkeypatch):
    right, other = BoundHDP.draw_prior, tp.HDP(top_concentration=5, max_clusters=20)
    monkeypatch.setattr(BoundHDP, "draw_prior", lambda self, *given: right(self.with_model(other), *given))
    with pytest.raises(AssertionError, match="tiny_posterior"):
        tp.check_model(tp.HDP())
