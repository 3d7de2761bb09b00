"""A sweep is a list of named moves, which a subclass can change and a fit can report on."""

from dataclasses import dataclass

import pytest
import torch

import torchpart as tp
from examples.new_move import WalkingHDP
from tests.exact import ENGINES, assert_fit_matches
from tests.inference.test_gpu_runs import problem
from tests.models import test_grouped as grouped
from torchpart.models import MODELS
from torchpart.models.bound import bind
from torchpart.moves.sampler import Workload
from torchpart.ops.batch import by_first_appearance
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng

SHORT = {"method": "gibbs", "engine": "tensor", "chains": 2, "warmup": 4, "draws": 4, "seed": 0, "progress": False}


def with_moves(change):
    @dataclass(frozen=True, kw_only=True)
    class Changed(tp.HDP):
        def moves(self, sampler):
            return change(super().moves(sampler))

    return Changed


def test_a_move_comes_in_its_turn_and_one_that_is_left_out_does_not(data):
    turns = []

    def note(state, rng, phase):
        turns.append(phase.sweep)
        return state

    model = with_moves(lambda moves: [*moves[1:], tp.Move("note", note, every=3, turn=1)])()
    fit = tp.fit(model, data, **SHORT)
    assert turns == [1, 4, 7] and bind(fit.model, data).sampler("tensor", CPU).period == 12
    table = fit.acceptance(6)
    assert table.to_dict("index") == {
        "top_weights": {"turns": 12, "acceptance": 1},
        "labels": {"turns": 12, "acceptance": 1},
        "note": {"turns": 4, "acceptance": 0},
    }
    with pytest.raises(tp.InputError, match="must return a list of Move"):
        tp.fit(with_moves(lambda moves: [*moves, note])(), data, **SHORT)


def test_acceptance_is_the_share_of_the_chains_that_a_move_changes(data):
    def sometimes(state, rng, phase):
        is_accepted = rng.uniform(state.concentration.shape) < 0.3
        return state._replace(concentration=torch.where(is_accepted, 1.01, 1.0) * state.concentration)

    fit = tp.fit(with_moves(lambda moves: [*moves, tp.Move("sometimes", sometimes)])(), data, **SHORT | {"chains": 16})
    assert fit.acceptance(50)["acceptance"]["sometimes"] == pytest.approx(0.3, abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_every_model_reports_on_its_moves(name):
    table = tp.fit(*problem(name), **SHORT).acceptance(32)
    assert (table["turns"] > 0).all() and table["acceptance"].between(0, 1).all()
    assert table["acceptance"]["labels"] > 0.2


@pytest.mark.thorough
def test_the_collapsed_engine_counts_its_splits_and_merges():
    model, data, *_ = grouped.case("hdp")
    table = tp.fit(model, data, **SHORT | {"engine": "collapsed", "passes": 2, "split_merges": 3}).acceptance(50)
    assert table["turns"].to_dict() == {"collapsed_passes": 100, "split_merge": 600}
    sampler, rng = bind(model, data).resolved().sampler("collapsed", CPU), Rng(0)
    state = sampler.start(500, rng)
    moved = sampler.collapsed_passes(state, rng, Workload(passes=1, split_merges=1, gibbs=False))
    has_changed = (by_first_appearance(moved.labels) != by_first_appearance(state.labels)).any(1)
    assert has_changed.any() and moved.done[:, 3].tolist() == has_changed.tolist()


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_the_example_of_a_new_move_keeps_the_posterior(engine):
    model, data, states, log_posterior, *_ = grouped.case("hdp")
    walking = WalkingHDP(**vars(model))
    fit = assert_fit_matches(walking, data, states, log_posterior, engine=engine)
    assert 0.2 < fit.acceptance(20)["acceptance"]["walk"] < 0.9
