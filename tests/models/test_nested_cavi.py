from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import torchpart as tp
from tests.exact import vague_kernel
from tests.reference.kernels import log_marginal
from tests.reference.nested import enumerate_labels, monte_carlo_elbo
from torchpart.backends import cpu, passes
from torchpart.inference.restarts import Refinement, RestartRunner, Rule
from torchpart.inference.watcher import Watcher
from torchpart.models.bound import bind
from torchpart.models.nested.mixture import largest_first
from torchpart.models.optimizers import FAMILIES
from torchpart.ops.batch import concatenate, fieldwise, take
from torchpart.ops.placement import CPU, Placement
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
each_family = pytest.mark.parametrize("family", FAMILIES)
each_default = pytest.mark.parametrize("model", [tp.FiSAN(), tp.FSAN(), tp.CAM()], ids=lambda model: model.name)


def overlapping(rows, groups, seed=0):
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % groups
    return rng.normal(size=(rows, 2)) * [1, 3] + 2.5 * rng.integers(1 + group % 3)[:, None], group


def problem(model, data, family="structured", placement=CPU):
    return bind(model, data).resolved().variational(family, placement)


def factors_of_labels(fit):
    """ρ, and the rows' factors [row, cluster, atom] in the table's order."""
    labels = fit.approximation.labels
    if fit.summary()["family"] == "structured":
        conditionals = labels._conditionals(labels.rows.position).each()[0]
    else:
        conditionals = labels.marginals(labels.rows.position)[:, None].expand(-1, labels.memberships.shape[1], -1)
    return labels.memberships.numpy(), conditionals.numpy()


@each_family
@pytest.mark.parametrize("model", [*MODELS.values(), tp.FiSAN(), tp.CAM()], ids=[*MODELS, "fisan, wide", "cam, wide"])
def test_the_elbo_never_falls(model, family):
    cavi = problem(model, tp.GroupedData.from_arrays(*overlapping(300, 12)), family)
    state = cavi.step(cavi.start([Rng(0, index) for index in range(6)]))
    first = state.elbo
    for _ in range(60):
        before, state = state.elbo, cavi.step(state)
        assert (state.elbo >= before - 1e-9).all()
    assert (state.elbo > first).all()


@each_model
@each_family
@pytest.mark.thorough
def test_the_elbo_agrees_with_monte_carlo(model, family):
    y, group = overlapping(60, 6)
    settings = {"family": family, "seed": 0, "tolerance": 1e-11, "refine": False, "progress": False}
    fit = tp.fit(model, tp.GroupedData.from_arrays(y, group), **settings)
    draws = monte_carlo_elbo(model, y, group, *factors_of_labels(fit), 300, np.random.default_rng(0))
    # With fixed concentrations every draw has the same value, which leaves only rounding and convergence.
    assert fit.summary()["elbo"] == pytest.approx(draws.mean(), abs=1e-6 + 4 * draws.std() / len(draws) ** 0.5)
    assert draws.std() < 3


@each_model
@pytest.mark.thorough
def test_the_elbo_is_below_the_exact_evidence(model):
    y, group = overlapping(5, 3)
    evidence = logsumexp(enumerate_labels(model, y, group)[1])
    data = tp.GroupedData.from_arrays(y, group)
    structured, mean_field = (
        tp.fit(model, data, family=family, seed=0, progress=False).summary()["elbo"] for family in FAMILIES
    )
    assert evidence - 6 < mean_field < structured + 1e-3 and structured < evidence


@pytest.fixture(scope="module")
def doubtful():
    """Groups of 5 rows, each mostly from one of two atoms that overlap."""
    rng, group = np.random.default_rng(1), np.repeat(np.arange(200), 5)
    atom = rng.random(len(group)) < np.where(group % 2, 0.2, 0.8)
    model = tp.FSAN(atoms=2, group_components=2, atom_concentration=1, group_concentration=1)
    return model, tp.GroupedData.from_arrays(rng.normal(2.5 * atom), group)


@pytest.mark.thorough
def test_the_structured_familys_probabilities_are_near_the_samplers(doubtful):
    exact = tp.fit(*doubtful, method="gibbs", engine="tensor", warmup=300, draws=300, seed=0, progress=False)
    fits = [tp.fit(*doubtful, family=family, seed=0, progress=False) for family in FAMILIES]
    structured, mean_field = ((fit.similarity("groups") - exact.similarity("groups")).abs().mean() for fit in fits)
    assert structured < 0.03 < mean_field


@each_family
def test_similarities_are_those_of_draws_from_the_approximation(doubtful, family):
    fit = tp.fit(*doubtful, family=family, seed=0, refine=False, progress=False)
    for name, labels in fit.approximation.draw_labels(["groups", "observations"], 4000, Rng(0)).items():
        shared = (labels[:, :60, None] == labels[:, None, :60]).double().mean(0)
        assert (shared - fit.similarity(name)[:60, :60]).abs().max() < 0.035


def test_intervals_are_those_of_the_conjugate_posterior_where_the_labels_are_certain():
    y = np.random.default_rng(0).normal(size=40)
    kernel = tp.Gaussian(mean=0, mean_precision=1, degrees_of_freedom=4, scale=2)
    fit = tp.fit(
        tp.FiSAN(atoms=1, kernel=kernel), tp.GroupedData.from_arrays(y, np.arange(40) % 2), seed=0, progress=False
    )
    centre, squares = y.sum() / 41, 2 + (y**2).sum() - y.sum() ** 2 / 41
    mean, variance = stats.t(44, centre, (squares / 44 / 41) ** 0.5), stats.invgamma(22, scale=squares / 2)
    atoms, density = fit.table("atoms"), fit.density([0.0, 1.0])
    for law, row in zip((mean, variance), atoms.itertuples(), strict=True):
        assert law.cdf([row.lower, row.upper]) == pytest.approx([0.025, 0.975], abs=0.015)
    assert (density["lower"] < density["density"]).all() and (density["density"] < density["upper"]).all()
    assert atoms.attrs["intervals"] == density.attrs["intervals"] == fit.summary()["intervals"] == "approximate"
    assert "with approximate intervals" in fit.report() and "intervals are approximate" in str(fit)


def test_with_one_component_the_elbo_is_the_evidence():
    y, group = overlapping(20, 3)
    model = tp.FiSAN(atoms=1, max_group_clusters=1, kernel=FULL)
    fit = tp.fit(model, tp.GroupedData.from_arrays(y, group), seed=0, progress=False)
    assert fit.summary()["elbo"] == pytest.approx(log_marginal(FULL, y), abs=1e-9)


@each_default
@pytest.mark.parametrize("twins", [cpu.TWINS, passes.PLAIN], ids=["compiled", "plain"])
@each_family
def test_a_restart_does_not_depend_on_its_batch(model, twins, family):
    cavi = problem(model, tp.GroupedData.from_arrays(*overlapping(1500, 9)), family)
    together, alone = cavi.start([Rng(5, index) for index in range(4)]), cavi.start([Rng(5, 2)])
    with passes.using(twins):
        for _ in range(15):
            together, alone = cavi.step(together), cavi.step(alone)
    torch.testing.assert_close(take(together, [2]), alone, rtol=1e-9, atol=1e-9)


@each_model
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@each_family
def test_a_step_runs_on_the_meta_device(model, dtype, family, data):
    cavi = problem(model, data, family, Placement(torch.device("meta"), dtype))
    state = cavi.step(cavi.start([Rng(0, index, device="meta") for index in range(2)]))
    assert state.elbo.shape == (2,) and all(field.is_meta and field.dtype == torch.float64 for field in state)


@each_default
@each_family
def test_refinement_splits_a_single_cluster_into_the_true_ones(model, family, data):
    cavi = problem(model, data, family)
    state = cavi.start([Rng(0)])
    for table in (state.statistics.mT, state.cluster_counts, state.cluster_counts.mT, state.memberships):
        table[..., 0] = table.sum(-1)
        table[..., 1:] = 0
    refinement = Refinement(RestartRunner(cavi), cavi.step(state), Rule(1000, 1e-4, 100, 10), [Rng(1)])
    state = refinement.run(Watcher())
    assert (np.diff(refinement.paths[0]) >= -1e-9).all()
    assert (state.cluster_counts.sum(1) > 1).sum() == 5 and (state.cluster_sizes > 0.5).sum() == 3


@each_family
def test_a_crossover_joins_one_finalists_groups_to_anothers_atoms(family, data):
    model = tp.FiSAN(kernel=vague_kernel(data))
    cavi, fit = problem(model, data, family), tp.fit(model, data, family=family, seed=0, progress=False)
    best = cavi.lift(cavi.restore(fit.record.section("factors")))
    one_atom, one_cluster = fieldwise(torch.clone, best), fieldwise(torch.clone, best)
    for table in (
        one_atom.statistics.mT,
        one_atom.cluster_counts,
        one_cluster.memberships,
        one_cluster.cluster_counts.mT,
    ):
        table[..., 0] = table.sum(-1)
        table[..., 1:] = 0
    parents = cavi.step(concatenate([one_atom, one_cluster])).elbo
    child = RestartRunner(cavi).ascend(cavi.crossover(one_atom, one_cluster), Rule(100, 1e-6, 100, 10)).best
    assert parents.max() + 10 < float(child.elbo) == pytest.approx(fit.summary()["elbo"], abs=0.01)


def test_sorting_the_sticks_raises_the_elbo(data):
    cavi = problem(tp.CAM(), data)
    state = cavi.step(cavi.start([Rng(0)]))
    state = state._replace(memberships=state.memberships.roll(5, -1), cluster_counts=state.cluster_counts.roll(5, 1))
    assert cavi.step(largest_first(cavi.mixture, state)).elbo > cavi.step(state).elbo + 1


@each_default
@pytest.mark.parametrize("scenario", ["fisan_univariate", "fisan_multivariate"])
@pytest.mark.thorough
def test_the_papers_scenarios_are_recovered(model, scenario):
    table = tp.simulate(scenario, rows_per_group=200)
    fit = tp.fit(model, tp.GroupedData.from_frame(table, "group"), finalists=1, seed=0, progress=False)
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
        tp.fit(tp.FiSAN(kernel=kernel), tp.GroupedData.from_arrays(values, group), finalists=1, seed=0, progress=False)
        for values in (y, y * [1e-3, 1e5] + [1e4, -1e10])
    ]
    for name in ("groups", "observations"):
        assert torch.equal(fits[0].labels(name), fits[1].labels(name))
    assert fits[0].summary()["elbo"] - fits[1].summary()["elbo"] == pytest.approx(200 * np.log(100), abs=0.01)
