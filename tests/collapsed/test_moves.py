"""Each of the collapsed engine's moves by itself, with each kernel and with each prior."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import one_hot

import torchpart as tp
from tests.exact import assert_fit_matches, assert_partitions_invariant
from tests.models import test_grouped as grouped
from tests.models import test_nested_gibbs as nested
from tests.models import test_rivals as rivals
from tests.models import test_symmetric as symmetric
from tests.reference import grouped as reference
from tests.reference import hdp
from tests.reference.kernels import log_marginal
from tests.reference.partitions import all_partitions
from torchpart.models.bound import bind
from torchpart.moves.sampler import Phase, Workload
from torchpart.ops.mixture import count
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

MOVES = {
    "gibbs": Workload(passes=3, split_merges=0),
    "split-merge": Workload(passes=1, split_merges=12, gibbs=False),
    "reallocation": Workload(passes=1, split_merges=0, gibbs=False, reallocations=6),
}
each_move = pytest.mark.parametrize("workload", MOVES.values(), ids=MOVES)

GROUP, UNIT = grouped.GROUP, np.array([0, 1, 1, 2, 3, 3, 4])
REAL = np.vstack([grouped.REAL, [[-0.8, 0.1], [0.6, -1.1]]])
LEVELS = np.array([[0.0, 1], [2, 0], [2, 2], [1, 1], [2, 0], [0, 0], [1, 2]])
KERNELS = {
    "gaussian": (grouped.KERNEL, REAL),
    "one variable": (grouped.KERNEL, REAL[:, :1]),
    "diagonal": (tp.DiagonalGaussian(**grouped.PRIOR), REAL),
    "known variance": (nested.KNOWN, REAL),
    "poisson": (tp.Poisson(shape=0.8, rate=0.5), 3 * LEVELS),
    "categorical": (tp.Categorical(concentration=0.3), LEVELS),
}


def sampler_of(model, data):
    return bind(model, data).resolved().sampler("collapsed", CPU)


def finite_mixture(kernel, y):
    """Of five units, two of which have two rows."""
    model, data = replace(grouped.FIXED, kernel=kernel), tp.GroupedData.from_arrays(y, GROUP[UNIT], unit=UNIT)
    states = np.array([state for state in all_partitions(5) if state.max() < model.max_components])
    log_prior = np.log([reference.hmfm_prior(model, GROUP, state) for state in states])
    log_posterior = log_prior + reference.log_likelihoods(kernel, y, UNIT, states)
    return sampler_of(model, data), {"observations": states}, log_posterior


def moving_items(sampler, workload):
    def move(before):
        rows, rng = sampler.items.rows, Rng(0)
        labels = before["observations"][:, rows.order]
        state = sampler.start(len(labels), rng)._replace(labels=labels)
        return {"observations": rows.in_table_order(sampler.collapsed_passes(state, rng, workload).labels)}

    return move


@pytest.mark.thorough
@each_move
@pytest.mark.parametrize("kernel", KERNELS)
def test_with_each_kernel(kernel, workload):
    sampler, *posterior = finite_mixture(*KERNELS[kernel])
    assert_partitions_invariant(moving_items(sampler, workload), *posterior)


@pytest.mark.thorough
def test_the_harness_catches_merges_that_are_never_undone():
    sampler, *posterior = finite_mixture(*KERNELS["gaussian"])
    once = moving_items(sampler, MOVES["split-merge"])

    def never_from_one_cluster(before):
        is_one = (before["observations"] == 0).all(1, keepdim=True)
        return {"observations": once(before)["observations"].where(~is_one, before["observations"])}

    with pytest.raises(AssertionError, match="wrong posterior"):
        assert_partitions_invariant(never_from_one_cluster, *posterior)


@pytest.mark.thorough
@each_move
def test_in_the_hdp(workload):
    model, data, *posterior = grouped.case("fixed hdp")
    sampler, rng = sampler_of(model, data), Rng(0)

    def move(before):
        moved = sampler.collapsed_passes(grouped.hdp_state(sampler, before["observations"], rng), rng, workload)
        return {"observations": sampler.rows.in_table_order(moved.labels)}

    assert_partitions_invariant(move, *posterior)


@pytest.mark.thorough
@each_move
def test_with_mirrored_atoms(workload):
    """The locations are held at 0. A label is an atom's place, plus their number for its mirror image."""
    errors, atoms = np.array([[-1.9], [0.3], [1.6], [-0.2], [2.4]]), 4
    model = replace(symmetric.MODEL, concentration=1.5, top_concentration=0.8, max_clusters=atoms)
    sampler, rng = sampler_of(model, tp.GroupedData.from_arrays(errors, GROUP)), Rng(0)
    states = np.array(list(product(range(2 * atoms), repeat=len(errors))))
    marginal = cache(lambda *values: log_marginal(model.kernel, np.array(values)[:, None]))
    log_posterior = [
        hdp.log_prior(model, GROUP, places) + sum(marginal(*folded[places == place]) for place in set(places))
        for places, folded in zip(states % atoms, np.where(states < atoms, errors.T, -errors.T), strict=True)
    ]

    def move(before):
        labels = before["observations"][:, sampler.rows.order]
        top, places = grouped.top_given(sampler, labels % atoms, rng)
        start = sampler.start(len(labels), rng)
        given = {"labels": places + atoms * (labels // atoms), **top._asdict()}
        state = start._replace(locations=0 * start.locations, **{name: value[:, None] for name, value in given.items()})
        return {"observations": sampler.rows.in_table_order(sampler.collapsed_passes(state, rng, workload).labels)}

    assert_partitions_invariant(move, {"observations": states}, log_posterior)


@pytest.mark.thorough
@each_move
@pytest.mark.parametrize(
    ("name", "level"),
    [
        *product(["fixed fisan", "fsan", "ndp"], ["rows", "groups"]),
        ("fixed cam", "rows"),
        ("many clusters", "groups"),
    ],
)
def test_in_the_nested_models(name, level, workload):
    is_ndp = name == "ndp"
    model, data, *posterior = (
        (rivals.FIXED, rivals.DATA, *rivals.enumerate_ndp(rivals.FIXED)) if is_ndp else nested.case(name)
    )
    sampler, rng = sampler_of(model, data), Rng(0)
    rows, atoms = sampler.mixture.rows, sampler.mixture.atoms

    def move(before):
        labels = before["observations"][:, rows.order] % atoms
        state = sampler.start(len(labels), rng)._replace(clusters=before["groups"], labels=labels)
        if not is_ndp:
            state = state._replace(counts=count(rows, labels, atoms))
        if level == "rows":
            state = state._replace(labels=sampler.collapsed_passes(state, rng, workload).labels)
        else:
            state = state._replace(clusters=sampler.passes_over_groups(state, rng, workload).labels)
        return sampler.observe(state)[0].labels

    assert_partitions_invariant(move, *posterior)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["hmfm", "hdp"])
def test_with_the_hyperparameters_drawn_between_passes(name, monkeypatch):
    monkeypatch.setattr("torchpart.collapsed.rows.engine.ITEMS_FOR_A_WEIGHT", 0)
    assert_fit_matches(*grouped.case(name), engine="collapsed", passes=3, warmup=30, draws=100)


@pytest.mark.parametrize("model", [tp.HDP(max_clusters=6), tp.CAM(max_atoms=6, max_group_clusters=5), tp.NDP()])
def test_a_start_leaves_room_on_the_sticks_for_splits_and_merges(model, data):
    sampler, partitions = sampler_of(model, data), bind(model, data).resolved().partitions()
    for name, labels in sampler.observe(sampler.start(50, Rng(0)))[0].labels.items():
        assert 1 < labels.max() < partitions[name].limit - 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [tp.HMFM(), tp.HDP(), tp.SHDP(location_mean=0, location_variance=0.01), tp.FiSAN(), tp.NDP()],
    ids=lambda model: model.name,
)
def test_a_pass_over_a_sample_gives_every_item_a_label_that_suits_it(model, monkeypatch):
    monkeypatch.setattr("torchpart.collapsed.rows.engine.FEWEST_SAMPLED", 400)
    rng = np.random.default_rng(0)
    is_wide = rng.random(2400) < 0.5
    values = rng.normal(size=2400) + is_wide * rng.choice([-30, 30], 2400)
    sampler, rng = sampler_of(model, tp.GroupedData.from_arrays(values[:, None], np.arange(2400) % 2)), Rng(0)
    state = sampler.start(4, rng)
    for sweep in range(20):
        state = sampler.sweep(state, rng, Phase(sweep, 1.0, Workload(annealing=1.0)))
    labels = sampler.collapsed_passes(state, rng, Workload(annealing=1.0)).labels
    rows = sampler.mixture.rows if hasattr(sampler, "mixture") else getattr(sampler, "items", sampler).rows
    assert labels.min() >= 0
    for chain in rows.in_table_order(labels)[:, ::2].numpy():  # one group
        shared = np.isin(chain[is_wide[::2]], np.bincount(chain[~is_wide[::2]]).argmax())
        assert shared.mean() < 0.1


@pytest.mark.thorough
def test_a_pass_over_a_sample_labels_the_rest_by_weights_that_depend_on_covariates(monkeypatch):
    monkeypatch.setattr("torchpart.collapsed.rows.engine.FEWEST_SAMPLED", 200)
    x, y = np.random.default_rng(0).normal(size=(2, 1200))
    data = tp.GroupedData.from_frame(pd.DataFrame({"x": x, "y": y}), covariates=["x"])
    sampler, rng = sampler_of(tp.LSBP(), data), Rng(0)
    state = sampler.start(4, rng)
    is_right = sampler.regression.design[:, 1] > 0
    weights = one_hot(is_right.long(), sampler.slots).double().expand(4, -1, -1)
    labels = is_right[sampler.rows.group].long().expand(4, -1)
    state = state._replace(labels=labels, log_weights=weights.log())
    assert torch.equal(sampler.collapsed_passes(state, rng, Workload(annealing=1.0)).labels, labels)
