"""Each of the collapsed engine's moves on views and times by itself, with each prior."""

import pytest
import torch

from tests.exact import assert_chains_match, assert_partitions_invariant
from tests.models import test_multiview as multiview
from tests.models import test_rivals as rivals
from tests.models import test_temporal_exact as temporal
from torchpart.models.bound import bind
from torchpart.moves.sampler import Phase, Workload
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

PATHS = Workload(passes=2, split_merges=0, rearranges=False)
SPLIT_MERGE = Workload(passes=1, split_merges=12, gibbs=False, rearranges=False)
REARRANGEMENTS = Workload(passes=3, split_merges=0, gibbs=False)
"""Gatherings in a franchise, edge switches in the unique-atom model, and label swaps in the tRPM."""
each_move = pytest.mark.parametrize(
    "workload", [PATHS, SPLIT_MERGE, REARRANGEMENTS], ids=["paths", "split-merge", "rearrangements"]
)


def sweeping(workload):
    return lambda sampler, state, rng, *_: sampler.sweep(state, rng, Phase(0, workload=workload))


@pytest.mark.thorough
@each_move
@pytest.mark.parametrize("name", ["fixed star", "fixed chain"])
def test_in_the_thdp(name, workload):
    model, data, *posterior = multiview.case(name)
    sampler, rng = bind(model, data).resolved().sampler("collapsed", CPU), Rng(0)

    def move(before):
        state = multiview.thdp_state(sampler, before["units"], rng)
        return {"units": sampler.collapsed_passes(state, rng, workload).labels}

    assert_partitions_invariant(move, *posterior)


@pytest.mark.thorough
@each_move
@pytest.mark.parametrize("star", [False, True])
def test_in_the_enriched_dp(star, workload):
    model, data, *posterior = rivals.enumerate_edp(0.7, star)
    sampler, rng = bind(model, data).resolved().sampler("collapsed", CPU), Rng(0)

    def move(before):
        labels = rng.uniform((len(before["units"]), 3, 3)).argsort(2).gather(2, before["units"])
        state = sampler.start(len(labels), rng)._replace(labels=labels)
        return {"units": sampler.collapsed_passes(state, rng, workload).labels}

    assert_partitions_invariant(move, *posterior)


@pytest.mark.thorough
@each_move
def test_in_the_unique_atom_model(workload):
    multiview.assert_keeps_the_unique_atom_posterior("collapsed", sweeping(workload))


@pytest.mark.thorough
@each_move
def test_in_the_trpm(workload):
    temporal.assert_keeps_the_posterior("collapsed", sweeping(workload))


@pytest.mark.thorough
@each_move
def test_under_the_hierarchical_kernel(workload):
    """The chains reach the posterior first. The parameters are drawn in every pass, so this tests their moves too."""
    model, data, states, log_posterior, *_ = temporal.case("autoregressive")
    sampler, rng = bind(model, data).resolved().sampler("collapsed", CPU), Rng(0)
    state = start = sweeping(Workload(passes=25, split_merges=0))(sampler, sampler.start(6000, rng), rng)
    for _ in range(6):
        state = sweeping(workload)(sampler, state, rng)
    assert (state.labels != start.labels).flatten(1).any(1).double().mean() > 0.5
    assert_chains_match({"units": state.labels[:, None]}, states, log_posterior)
    temporal.assert_parameters_match("autoregressive", lambda name: sampler.observe(state)[0].traces[name][:, None])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case",
    [
        lambda: multiview.case("fixed chain"),
        lambda: multiview.case("fixed unique tree"),
        lambda: rivals.enumerate_edp(0.7, True),
        lambda: temporal.case("spatial"),
    ],
    ids=["thdp", "unique_atom", "edp", "trpm"],
)
def test_the_engines_agree_on_the_points_log_likelihoods(case):
    model, data, *_ = case()
    found = []
    for engine in ("tensor", "collapsed"):
        sampler, rng = bind(model, data).resolved().sampler(engine, CPU), Rng(0)
        state = sampler.start(4000, rng)
        for sweep in range(24):
            state = sampler.sweep(state, rng, Phase(sweep, workload=Workload(passes=1, split_merges=1)))
        found.append(sampler.observe(state)[1])
    errors = sum(values.var(0) / len(values) for values in found).sqrt()
    assert torch.all((found[0].mean(0) - found[1].mean(0)).abs() <= 4 * errors)
