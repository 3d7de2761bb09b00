"""The LSBP's jump, on the atoms and the sticks themselves. The labels alone hide most of its possible faults."""

from collections import Counter
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchpart as tp
from tests.exact import assert_mean_matches
from tests.models.test_processes import case
from torchpart.models.bound import bind
from torchpart.models.covariate import jump
from torchpart.models.covariate.jump import ANY_RUNS, LONG_RUNS, Jump, Point, Run, Table
from torchpart.ops.batch import choose
from torchpart.ops.mixture import tally
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.priors.logistic import stick_weights


def jump_of(sampler, kind):
    return Jump(sampler.items.family, Table(sampler.rows, sampler.regression), sampler.pooled(), kind)


def every_links(run, slots):
    """From an even grid of the two uniforms that choose them."""
    grid = torch.cartesian_prod((torch.arange(12) + 0.5) / 12, torch.tensor([0.1, 0.9]))
    uniforms = iter(grid.split(1, 1))
    copies = Run(*(field.expand(len(grid), 1) for field in run))
    return jump._links(copies, slots, SimpleNamespace(uniform=lambda shape: next(uniforms)))


@pytest.mark.parametrize("slots", [2, 3, 5])
def test_the_way_back_is_as_likely_and_restores_what_was_not_drawn(slots):
    for first, last, growth in product(range(slots), range(slots), [-1, 0, 1]):
        if not first < last + max(growth, 0) < slots:
            continue
        run = Run(*torch.tensor([first, last, growth]).view(3, 1, 1))
        other = run.from_the_other_end()
        there, back = every_links(run, slots), every_links(other, slots)
        assert Counter(map(str, there.mT.tolist())) == Counter(map(str, back.tolist()))

        places = torch.arange(slots).expand(len(there), -1)[..., None]
        for before, after in zip(start := Point(places, places[:, 1:]), jump._carried(start, there), strict=True):
            size = before.shape[1]
            assert torch.equal(after[:, ~other.covers(size)[0]], before[:, ~run.covers(size)[0]])


def test_the_way_back_is_weighed_as_a_jump_from_the_new_point_would_be(monkeypatch):
    sampler, rng = bind(*case("lsbp")[:2]).resolved().sampler("tensor", CPU), Rng(0)
    state, ways, displaced = sampler.start(40, rng), [], Jump._displaced
    monkeypatch.setattr(Jump, "_displaced", lambda *given: ways.append(given[1:5]) or displaced(*given))
    old = Point(sampler.items.family.draw(state.statistics, rng), state.stick_coefficients)
    new = jump_of(sampler, LONG_RUNS).propose(old, rng, is_exact=True).point
    for point, (start, log_weights, links, run) in zip([old, new], ways, strict=True):
        assert start is point and torch.equal(log_weights, stick_weights(sampler.regression, point.sticks))
        for of_chain, *fields in zip(links, *run, strict=True):
            assert of_chain.tolist() in every_links(Run(*fields), sampler.slots).tolist()


@pytest.mark.parametrize("levels", [7, 400])
def test_pooling_keeps_each_row_with_about_its_own_covariates(levels):
    random = np.random.default_rng(0)
    x = random.normal(50, 10, levels)[random.permutation(400) % levels]
    data = tp.GroupedData.from_frame(pd.DataFrame({"x": x, "y": x + random.normal(size=400)}), covariates=["x"])
    sampler = bind(tp.LSBP(), data).resolved().sampler("tensor", CPU)
    tables = Table(sampler.rows, sampler.regression), sampler.pooled()
    features = [rows.stacked[0][rows.position] for rows, _ in tables]
    exact, pooled = (regression.design[rows.group[rows.position]] for rows, regression in tables)
    assert tables[1].rows.groups == min(levels, jump.POOLED_CELLS) and torch.equal(*features)
    assert (exact - pooled).square().mean().sqrt() < (1e-12 if levels < jump.POOLED_CELLS else 0.05 * x.std())
    torch.testing.assert_close(pooled.mean(0), exact.mean(0))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lsbp", "lsbp of lines"])
@pytest.mark.parametrize("kind", [LONG_RUNS, ANY_RUNS], ids=["jump", "reversal"])
def test_jumps_keep_the_posterior_of_the_atoms_and_the_sticks(name, kind, monkeypatch):
    monkeypatch.setattr(jump, "POOLED_CELLS", 2)  # fewer than the table has
    model, data, states, log_posterior = case(name)
    sampler, rng = bind(model, data).resolved().sampler("tensor", CPU), Rng(0)
    picks = np.random.default_rng(0).choice(len(log_posterior), 20_000, p=special.softmax(log_posterior))
    labels = torch.from_numpy(states["observations"][picks])[:, sampler.rows.order]
    statistics, counts = tally(sampler.rows, labels, sampler.slots)
    of_prior = sampler.of_prior(sampler.start(len(labels), rng))
    for _ in range(40):
        of_prior = sampler.prior.update_weights(of_prior, counts, rng)
    move = jump_of(sampler, kind._replace(em_steps=2))  # any is exact

    def summaries(point):
        weights = move.table.log_weights(point.sticks).exp().mean(1)
        each = torch.cat([weights, *(part.flatten(1).tanh() for part in point)], 1)
        return torch.cat([each, weights.square(), weights.amax(1, keepdim=True)], 1)

    point = start = Point(move.family.draw(statistics, rng), of_prior["stick_coefficients"])
    for _ in range(8):
        new, *_, log_ratio = move.propose(point, rng, is_exact=True)
        point = choose(rng.accept(log_ratio), new, point)
    assert (point.sticks != start.sticks).flatten(1).any(1).double().mean() > 0.5
    for change in (summaries(point) - summaries(start)).T:
        assert_mean_matches(change[:, None], 0.0)
