"""The nested DP, the finite CAM and the enriched DP, against enumeration."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_invariant, assert_mean_matches
from tests.models.test_nested_gibbs import GROUP, PRIOR, REAL
from tests.reference.grouped import all_labels
from tests.reference.hdp import nodes
from tests.reference.kernels import log_marginal
from tests.reference.nested import log_label_probability
from tests.reference.partitions import all_partitions
from tests.reference.views import view_likelihoods
from torchpart.models.bound import bind
from torchpart.models.multiview.edp import EnrichedGibbs
from torchpart.moves.sampler import Phase
from torchpart.ops.batch import by_first_appearance
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

KERNEL = tp.Gaussian(**PRIOR)
DATA = tp.GroupedData.from_arrays(REAL, GROUP)
LIKELIHOOD = cache(lambda rows: log_marginal(KERNEL, REAL[list(rows)]))
FIXED = tp.NDP(max_atoms=3, max_group_clusters=3, atom_concentration=0.8, group_concentration=1.4, kernel=KERNEL)


def log_likelihood(labels):
    return sum(LIKELIHOOD(tuple(np.flatnonzero(labels == cluster))) for cluster in set(labels))


@cache
def enumerate_ndp(model):
    states, logs = [], []
    for groups, places in product(all_labels(3, 3), all_labels(3, 5)):
        rows = 3 * groups[GROUP] + places
        counts = tuple(sorted(map(tuple, np.bincount(rows, minlength=9).reshape(3, 3).tolist())))
        prior = log_label_probability((tuple(np.bincount(groups, minlength=3)),), True, model.group_concentration)
        logs.append(prior + log_label_probability(counts, True, model.atom_concentration) + log_likelihood(rows))
        states.append((groups, rows))
    return dict(zip(("groups", "observations"), map(np.array, zip(*states, strict=True)), strict=True)), np.array(logs)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_the_nested_dp_has_the_exact_posterior(engine):
    model = tp.NDP(max_atoms=3, max_group_clusters=3, atom_concentration=tp.Gamma(3, 2), kernel=KERNEL)
    assert_fit_matches(model, DATA, *enumerate_ndp(model), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("step", ["split_merge_clusters", "split_merge_atoms", "swap_labels", "draw_labels"])
def test_each_of_its_moves_alone_keeps_the_posterior(step):
    sampler, rng = bind(FIXED, DATA).resolved().sampler("tensor", CPU), Rng(0)

    def move(labels):
        state = sampler.start(len(labels["groups"]), rng)
        state = state._replace(clusters=labels["groups"], labels=labels["observations"][:, sampler.rows.order] % 3)
        for index in range(8):
            state = getattr(sampler, step)(state, rng, Phase(index))
        return sampler.observe(state)[0].labels

    assert_invariant(move, *enumerate_ndp(FIXED))


def dynamic_terms(vectors, labels, law, concentration, size):
    """[K]: the joint probability of a partition and the number of components."""
    counts, (values, weights) = np.histogram2d(vectors, labels, [np.arange(7) - 0.5] * 2)[0], nodes(concentration)
    return np.array(
        [
            stats.betanbinom.pmf(k - 1, law.size, law.a, law.b)
            * special.perm(k, labels.max() + 1)
            * weights
            @ [special.poch(value / k, counts).prod() / special.poch(value, counts.sum(1)).prod() for value in values]
            for k in range(1, size + 1)
        ]
    )


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_the_finite_cam_has_the_exact_posterior(engine):
    model = tp.FCAM(
        max_atoms=4,
        max_group_clusters=3,
        atom_concentration=tp.Gamma(3, 2),
        atoms=tp.BetaNegativeBinomial(2, 3, 3),
        kernel=KERNEL,
    )
    groups, rows = map(np.array, zip(*product(all_partitions(3), all_partitions(5)), strict=True))
    joint = np.array(
        [
            dynamic_terms(0 * above, above, model.group_components, model.group_concentration, 3).sum()
            * dynamic_terms(above[GROUP], state, model.atoms, model.atom_concentration, 4)
            * np.exp(log_likelihood(state))
            for above, state in zip(groups, rows, strict=True)
        ]
    )
    with np.errstate(divide="ignore"):
        fit = assert_fit_matches(
            model, DATA, {"groups": groups, "observations": rows}, np.log(joint.sum(1)), engine=engine
        )
    assert_mean_matches(fit.trace("atom_components"), joint.sum(0) @ np.arange(1, 5) / joint.sum())


VIEWS = {"a": REAL[:4, :1], "b": np.array([[0.3], [np.nan], [-1.0], [0.2]]), "c": REAL[1:]}


@cache
def enumerate_edp(concentration, star):
    parents, (values, weights) = [None, 0, 0 if star else 1], nodes(concentration)
    states = np.array([state for state in all_partitions(4) if state.max() < 3])
    likelihoods, index = [view_likelihoods(KERNEL, y, states) for y in VIEWS.values()], all_labels(len(states), 3)

    def step(child, above):
        if len(set(zip(child, above, strict=True))) > child.max() + 1:
            return -np.inf
        terms = values ** (child.max() + 1) / special.poch(values[:, None], np.bincount(above)).prod(1)
        return np.log(weights @ terms) + special.gammaln(np.bincount(child)).sum()

    steps = np.array([[step(child, above) for child in states] for above in states])
    logs = sum(
        likelihoods[view][index[:, view]] + steps[0 if parent is None else index[:, parent], index[:, view]]
        for view, parent in enumerate(parents)
    )
    model = tp.EDP(
        concentration=concentration, max_clusters=3, kernel=KERNEL, parents={"b": "a", "c": "a" if star else "b"}
    )
    return model, tp.MultiViewData.from_arrays(VIEWS), {"units": states[index][logs > -np.inf]}, logs[logs > -np.inf]


@pytest.mark.thorough
@pytest.mark.parametrize(("concentration", "star"), [(0.7, False), (tp.Gamma(3, 2), True)])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_enriched_dp_has_the_exact_posterior(concentration, star, engine):
    assert_fit_matches(*enumerate_edp(concentration, star), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("star", [False, True])
def test_its_split_merge_alone_keeps_the_posterior(star):
    model, data, states, logs = enumerate_edp(0.7, star)
    sampler, rng = bind(model, data).resolved().sampler("tensor", CPU), Rng(0)

    def move(labels):
        shuffled = rng.uniform((len(labels["units"]), 3, 3)).argsort(2).gather(2, labels["units"])
        state = sampler.start(len(shuffled), rng)._replace(labels=shuffled)
        for _ in range(8):
            state = sampler.split_merge(state, rng, Phase(0))
        return {"units": by_first_appearance(state.labels)}

    assert_invariant(move, states, logs)


@pytest.mark.thorough
def test_it_has_it_in_the_tensor_code_that_a_gpu_runs(monkeypatch):
    monkeypatch.setattr(EnrichedGibbs, "compiled", property(lambda _: False, lambda *_: None))
    assert_fit_matches(*enumerate_edp(0.7, False), engine="tensor")


def test_the_special_cases_are_easy_to_ask_for(table):
    assert (tp.IndependentCRP().persistence, tp.StaticCRP().persistence) == (0, 1)
    with pytest.raises(tp.InputError, match="use trpm"):
        tp.StaticCRP(persistence=0.5)
    with pytest.raises(tp.InputError, match=r"data\.only"):
        tp.fit(tp.MFM(), tp.GroupedData.from_frame(table, "group"))
    data = tp.GroupedData.from_frame(table, "group", only=2)
    rows = tp.fit(tp.MFM(), data, chains=2, warmup=50, draws=10, seed=0, progress=False).partition("observations")
    assert rows["row"].tolist() == list(range(41, 81)) and rows["cluster"].nunique() == 2
