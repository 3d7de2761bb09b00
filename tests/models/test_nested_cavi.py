from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchpart as tp
from tests.reference.kernels import log_marginal
from tests.reference.nested import enumerate_labels, monte_carlo_elbo
from torchpart.inference.restarts import Climber
from torchpart.models.base import CPU, Placement
from torchpart.models.nested.state import largest_first
from torchpart.ops.batch import take
from torchpart.ops.random import Rng

PRIOR = {"mean": 0.3, "mean_precision": 0.2, "degrees_of_freedom": 4.5, "scale": 1.5}
FULL, DIAGONAL = tp.Gaussian(**PRIOR), tp.DiagonalGaussian(**PRIOR)
MODELS = {
    "fisan": tp.FiSAN(atoms=3, max_group_clusters=3, atom_concentration=0.4, kernel=FULL),
    "fisan, fixed": tp.FiSAN(atoms=3, max_group_clusters=3, group_concentration=0.7, kernel=DIAGONAL),
    "fsan": tp.FSAN(atoms=3, group_components=3, group_concentration=0.6, atom_concentration=0.3, kernel=FULL),
    "cam": tp.CAM(max_atoms=3, max_group_clusters=3, atom_concentration=tp.Gamma(3, 2), kernel=DIAGONAL),
    "cam, fixed": tp.CAM(max_atoms=3, max_group_clusters=3, atom_concentration=1.3, group_concentration=2, kernel=FULL),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
each_default = pytest.mark.parametrize("model", [tp.FiSAN(), tp.FSAN(), tp.CAM()], ids=lambda model: model.name)


def overlapping(rows, groups, seed=0):
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % groups
    return rng.normal(size=(rows, 2)) * [1, 3] + 2.5 * rng.integers(1 + group % 3)[:, None], group


def problem(model, data, placement=CPU):
    return model._resolve(data)._variational(data, placement)


def factors_of_labels(fit):
    tables = {name: torch.empty(len(part.items), part.limit).double() for name, part in fit._partitions.items()}
    for name, table in tables.items():
        for items, probabilities in fit._approximation.probabilities(name):
            table[items] = probabilities
    return [table.numpy() for table in tables.values()]


@pytest.mark.parametrize("model", [*MODELS.values(), tp.FiSAN(), tp.CAM()], ids=[*MODELS, "fisan, wide", "cam, wide"])
def test_the_elbo_never_falls(model):
    cavi = problem(model, tp.GroupedData.from_arrays(*overlapping(300, 12)))
    state = cavi.step(cavi.start([Rng(0, index) for index in range(6)]))
    first = state.elbo
    for _ in range(60):
        before, state = state.elbo, cavi.step(state)
        assert (state.elbo >= before - 1e-9).all()
    assert (state.elbo > first).all()


@each_model
def test_the_elbo_agrees_with_monte_carlo(model):
    y, group = overlapping(60, 6)
    fit = tp.fit(model, tp.GroupedData.from_arrays(y, group), seed=0, tolerance=1e-11, refine=False, progress=False)
    draws = monte_carlo_elbo(model, y, group, *factors_of_labels(fit), 300, np.random.default_rng(0))
    # With fixed concentrations every draw has the same value, which leaves only rounding and convergence.
    assert fit.summary()["elbo"] == pytest.approx(draws.mean(), abs=1e-6 + 4 * draws.std() / len(draws) ** 0.5)
    assert draws.std() < 3


@each_model
def test_the_elbo_is_below_the_exact_evidence(model):
    y, group = overlapping(5, 3)
    evidence = logsumexp(enumerate_labels(model, y, group)[1])
    elbo = tp.fit(model, tp.GroupedData.from_arrays(y, group), seed=0, progress=False).summary()["elbo"]
    assert evidence - 6 < elbo < evidence


def test_with_one_component_the_elbo_is_the_evidence():
    y, group = overlapping(20, 3)
    model = tp.FiSAN(atoms=1, max_group_clusters=1, kernel=FULL)
    fit = tp.fit(model, tp.GroupedData.from_arrays(y, group), seed=0, progress=False)
    assert fit.summary()["elbo"] == pytest.approx(log_marginal(FULL, y), abs=1e-9)


@each_default
@pytest.mark.parametrize("compiled", [True, False])
def test_a_restart_does_not_depend_on_its_batch(model, compiled):
    cavi = problem(model, tp.GroupedData.from_arrays(*overlapping(1500, 9)))
    cavi.mixture.rows.compiled = compiled
    together, alone = cavi.start([Rng(5, index) for index in range(4)]), cavi.start([Rng(5, 2)])
    for _ in range(15):
        together, alone = cavi.step(together), cavi.step(alone)
    torch.testing.assert_close(take(together, [2]), alone, rtol=1e-9, atol=1e-9)


@each_model
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_step_runs_on_the_meta_device(model, dtype, data):
    cavi = problem(model, data, Placement(torch.device("meta"), dtype))
    state = cavi.step(cavi.start([Rng(0, index, device="meta") for index in range(2)]))
    assert state.elbo.shape == (2,) and all(field.is_meta and field.dtype == torch.float64 for field in state)


@each_default
def test_refinement_splits_a_single_cluster_into_the_true_ones(model, data):
    cavi = problem(model, data)
    state = cavi.start([Rng(0)])
    for table in (state.statistics.mT, state.counts, state.memberships):
        table[..., 0] = table.sum(-1)
        table[..., 1:] = 0
    state, trace = Climber(cavi).refine(cavi.step(state), 1e-4, Rng(1), progress=False)
    assert (np.diff(trace) >= -1e-9).all()
    assert (state.counts.sum(1) > 1).sum() == 5 and (state.cluster_sizes > 0.5).sum() == 3


def test_sorting_the_sticks_raises_the_elbo(data):
    cavi = problem(tp.CAM(), data)
    state = cavi.step(cavi.start([Rng(0)]))
    state = state._replace(memberships=state.memberships.roll(5, -1))
    assert cavi.step(largest_first(cavi.mixture, state)).elbo > cavi.step(state).elbo + 1


@each_default
@pytest.mark.parametrize("scenario", ["fisan_univariate", "fisan_multivariate"])
def test_the_papers_scenarios_are_recovered(model, scenario):
    table = tp.simulate(scenario, rows_per_group=200)
    fit = tp.fit(model, tp.GroupedData.from_frame(table, "group"), seed=0, progress=False)
    truth = table.drop_duplicates("group")["true_group_cluster"]
    assert tp.adjusted_rand_index(truth, fit.partition("groups")["cluster"]) == 1
    assert tp.adjusted_rand_index(table["true_cluster"], fit.partition("observations")["cluster"]) > 0.97


@each_default
@pytest.mark.parametrize("group", [[0] * 6, [0, 0, 0, 0, 0, 1], [0, 1, 2, 3, 4, 5]], ids=["one", "lone", "all lone"])
def test_small_and_lopsided_data_fit(model, group):
    data = tp.GroupedData.from_arrays([0.1, -0.1, 0.0, 9.0, 9.1, 8.9], group)
    fit = tp.fit(replace(model, kernel=tp.Gaussian(scale=0.1)), data, seed=0, progress=False)
    assert fit.partition("observations")["cluster"].tolist() == [1, 1, 1, 2, 2, 2]
    assert len(fit.partition("groups")) == len(set(group))


@pytest.mark.parametrize("kernel", ["gaussian", "diagonal_gaussian"])
def test_units_and_offsets_do_not_change_the_clustering(kernel):
    y, group = overlapping(200, 8)
    fits = [
        tp.fit(tp.FiSAN(kernel=kernel), tp.GroupedData.from_arrays(values, group), seed=0, progress=False)
        for values in (y, y * [1e-3, 1e5] + [1e4, -1e10])
    ]
    for name in ("groups", "observations"):
        assert torch.equal(fits[0].labels(name), fits[1].labels(name))
    assert fits[0].summary()["elbo"] - fits[1].summary()["elbo"] == pytest.approx(200 * np.log(100), abs=0.01)
