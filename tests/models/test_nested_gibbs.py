from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import special

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_invariant, assert_mean_matches, assert_sweeps_on_meta
from tests.reference.nested import enumerate_labels
from torchpart.models.bound import bind
from torchpart.moves import split_merge
from torchpart.moves.sampler import Phase
from torchpart.ops.mixture import tally
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.priors.weights import Dirichlet

GROUP = np.array([0, 1, 0, 2, 1])
REAL = np.array([[0.9, 1.4], [-1.2, -0.7], [1.5, 0.6], [0.3, -1.6], [-0.2, 0.4]])
COUNTS = np.array([[0.0, 1], [2, 0], [0, 2], [1, 1], [2, 0]])
PRIOR = {"mean": 0.1, "mean_precision": 0.4, "degrees_of_freedom": 4.0, "scale": 1.5}
FISAN = tp.FiSAN(atoms=3, max_group_clusters=3, atom_concentration=0.3, kernel=tp.Gaussian(**PRIOR))
FSAN = tp.FSAN(atoms=4, group_components=2, group_concentration=0.6, kernel=tp.DiagonalGaussian(**PRIOR))
CAM = tp.CAM(max_atoms=4, max_group_clusters=2, atom_concentration=tp.Gamma(3, 2), kernel=tp.Gaussian(**PRIOR))
KNOWN = tp.KnownVarianceGaussian(mean=0.0, mean_variance=2.0, variance=0.6)
CASES = {
    "fisan": (FISAN, REAL),
    "fsan": (FSAN, REAL),
    "cam": (CAM, REAL[:, :1]),
    "known variance": (replace(FISAN, kernel=KNOWN, group_concentration=0.6), REAL),
    "poisson": (replace(FISAN, kernel=tp.Poisson(shape=0.8, rate=0.5)), 3 * COUNTS),
    "categorical": (replace(CAM, kernel=tp.Categorical(concentration=0.3), max_atoms=3), COUNTS),
    "fixed fisan": (replace(FISAN, group_concentration=2.0), REAL),
    "fixed cam": (replace(CAM, group_concentration=0.7, atom_concentration=1.6), REAL),
    "many clusters": (
        replace(CAM, group_concentration=1.5, atom_concentration=0.6, max_atoms=2, max_group_clusters=5),
        REAL,
    ),
}


@cache
def case(name):
    model, y = CASES[name]
    return model, tp.GroupedData.from_arrays(y, GROUP), *enumerate_labels(model, y, GROUP)


def sampler_of(model, data):
    return bind(model, data).resolved().sampler("tensor", CPU)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "engine"),
    [*((name, "tensor") for name in list(CASES)[:6]), *((name, "collapsed") for name in list(CASES)[:3])],
)
def test_the_sampler_has_the_exact_posterior(name, engine):
    assert_fit_matches(*case(name), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_tensor_passes_have_it_too_in_float32(device):
    assert_fit_matches(*case("fisan"), engine="tensor", dtype="float32", device=device)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_the_sampler_has_the_exact_posterior_in_long_runs(name, engine):
    assert_fit_matches(*case(name), engine=engine, chains=500, warmup=200, draws=2000, seed=1)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("name", "key"), [("fisan", "group_concentration"), ("cam", "atom_concentration")])
def test_a_concentration_has_its_exact_mean(name, key, engine):
    model, _, _, log_posterior = case(name)
    # x Gamma(x | shape, rate) is shape / rate times Gamma(x | shape + 1, rate).
    prior = getattr(model, key)
    tilted = enumerate_labels(replace(model, **{key: tp.Gamma(prior.shape + 1, prior.rate)}), CASES[name][1], GROUP)[1]
    mean = prior.shape / prior.rate * np.exp(special.logsumexp(tilted) - special.logsumexp(log_posterior))
    assert_mean_matches(assert_fit_matches(*case(name), engine=engine).trace(key), mean)


def repeated(name, step, times=12):
    """A function from labels to labels that applies one move alone."""
    sampler = sampler_of(*case(name)[:2])
    rows, rng = sampler.mixture.rows, Rng(0)

    def move(labels):
        by_group = labels["observations"][:, rows.order]
        statistics, counts = tally(rows, by_group, sampler.mixture.atoms)
        state = sampler.start(len(by_group), rng)
        state = state._replace(clusters=labels["groups"], labels=by_group, statistics=statistics, counts=counts)
        for index in range(times):
            state = getattr(sampler, step)(state, rng, Phase(index))
        torch.testing.assert_close((state.statistics, state.counts), tally(rows, state.labels, sampler.mixture.atoms))
        return sampler.observe(state)[0].labels

    return move


@pytest.mark.thorough
@pytest.mark.parametrize(
    "step", ["split_merge_atoms", "split_merge_clusters", "swap_labels", "draw_parameters_and_labels"]
)
@pytest.mark.parametrize("name", ["fixed fisan", "fixed cam", "many clusters"])
def test_each_move_alone_keeps_the_posterior(name, step):
    assert_invariant(repeated(name, step), *case(name)[2:])


@pytest.mark.thorough
def test_a_launch_from_a_sample_keeps_it_too(monkeypatch):
    monkeypatch.setattr(split_merge, "LAUNCH_ITEMS", 3)
    assert_invariant(repeated("fsan", "split_merge_atoms"), *case("fsan")[2:])


@pytest.mark.thorough
def test_the_harness_catches_a_wrong_update(monkeypatch):
    draw = Dirichlet.draw
    monkeypatch.setattr(Dirichlet, "draw", lambda self, counts, *rest: draw(self, counts + 0.05, *rest))
    with pytest.raises(AssertionError, match="wrong posterior"):
        assert_fit_matches(*case("fisan"), engine="tensor")


@pytest.mark.thorough
def test_the_harness_catches_a_wrong_move(monkeypatch):
    allocate = split_merge._allocate

    def understating_the_proposals_probability(*arguments):
        labels, sides = allocate(*arguments)
        return labels, sides._replace(log_probability=1.3 * sides.log_probability)

    monkeypatch.setattr(split_merge, "_allocate", understating_the_proposals_probability)
    with pytest.raises(AssertionError, match="wrong posterior"):
        assert_invariant(repeated("fixed fisan", "split_merge_atoms"), *case("fixed fisan")[2:])


@pytest.mark.parametrize("name", list(CASES)[:6])
def test_every_sweep_runs_on_the_meta_device(name):
    model, y = CASES[name]
    assert_sweeps_on_meta(model, tp.GroupedData.from_arrays(y, GROUP))


@pytest.mark.parametrize("model", [tp.FiSAN(), tp.CAM()], ids=lambda model: model.name)
def test_split_merge_parts_what_the_gibbs_steps_cannot(model):
    table = tp.simulate("fisan_multivariate", dimension=10, rows_per_group=200)
    model = replace(model, kernel=tp.Gaussian(mean=0, scale=1, degrees_of_freedom=15), max_group_clusters=6)
    sampler, rng = sampler_of(model, tp.GroupedData.from_frame(table, "group")), Rng(0)
    labels = torch.tensor(table["true_cluster"].map({"A": 0, "B": 0, "C": 1, "D": 2, "E": 3}).to_numpy()).expand(4, -1)
    statistics, counts = tally(sampler.mixture.rows, labels, 25)
    plain = moved = sampler.start(4, rng)._replace(
        clusters=torch.zeros(4, 6, dtype=torch.int64), labels=labels, statistics=statistics, counts=counts
    )
    for _ in range(100):
        plain = sampler.draw_parameters_and_labels(plain, rng, Phase(0))
        for step in (sampler.split_merge_atoms, sampler.split_merge_clusters, sampler.draw_parameters_and_labels):
            moved = step(moved, rng, Phase(0))
    assert max(tp.adjusted_rand_index(table["true_cluster"], chain) for chain in plain.labels) < 0.9
    assert min(tp.adjusted_rand_index(table["true_cluster"], chain) for chain in moved.labels) > 0.99
    assert min(tp.adjusted_rand_index([0, 1, 2, 0, 1, 2], chain) for chain in moved.clusters) == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model", [tp.FiSAN(), tp.FSAN(), tp.CAM(), tp.CAM(max_atoms=1, max_group_clusters=1)], ids=repr
)
@pytest.mark.parametrize("group", [[0] * 4, [0, 0, 0, 1]], ids=["one group", "a lone row"])
@pytest.mark.parametrize("engine", ENGINES)
def test_small_and_lopsided_data_are_sampled(model, group, engine):
    data = tp.GroupedData.from_arrays([0.1, -0.1, 9.0, 9.1], group)
    fit = tp.fit(model, data, method="gibbs", engine=engine, chains=2, warmup=10, draws=10, seed=0, progress=False)
    assert fit.labels("groups").shape == (2, 10, len(set(group))) and fit.table("atoms")["estimate"].notna().all()


@pytest.mark.parametrize("engine", ENGINES)
def test_tiny_concentrations_give_finite_draws(data, engine):
    model = tp.FiSAN(atom_concentration=1e-6, group_concentration=tp.Gamma(0.001, 0.001))
    fit = tp.fit(model, data, method="gibbs", engine=engine, chains=4, warmup=50, draws=50, seed=0, progress=False)
    assert fit.trace("log_likelihood").isfinite().all() and (fit.trace("group_concentration") > 0).all()
