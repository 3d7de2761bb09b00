"""The harness that holds samplers to posteriors found by enumeration.

A model's reference gives every state's labels, as {partition: [state, item] or [state, slice, item]}, and each state's
log posterior up to a constant. Frequencies are compared for each whole partition, each pair of items and all partitions
jointly. The bounds are set so that a right sampler fails a comparison about once in a thousand seeds.
"""

import numpy as np
import torch
from scipy import special, stats

import torchpart as tp
from torchpart.models.bound import bind
from torchpart.moves.sampler import Phase
from torchpart.ops.batch import by_first_appearance
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng

PLACEMENT = {}
"""pytest's --device and --dtype."""
ENGINES = ("tensor", "collapsed")
LEVEL = 1e-3
RARE = 0.003
"""Rarer partitions are pooled, so that every frequency is near enough to normal."""


def _together(labels):
    """[..., pair]: whether two items share a cluster, for every pair in every slice."""
    first, second = np.triu_indices(labels.shape[-1], 1)
    return labels[..., first] == labels[..., second]


def _events(states, probabilities, drawn):
    """For each event, its exact probability and whether it holds in each of the `drawn`, which are [draw, ...]."""
    exact = {name: _together(labels).reshape(len(labels), -1) for name, labels in states.items()}
    seen = {name: _together(drawn[name]).reshape(len(drawn[name]), -1) for name in states}
    for name in states:
        for pair in range(exact[name].shape[1]):
            yield f"{name}, pair {pair}", probabilities @ exact[name][:, pair], seen[name][:, pair]
    for names in {(name,) for name in states} | {tuple(states)}:
        rows = np.packbits(np.vstack([np.hstack([sample[name] for name in names]) for sample in (exact, seen)]), axis=1)
        codes = np.unique(np.ascontiguousarray(rows).view(f"V{rows.shape[1]}")[:, 0], return_inverse=True)[1]
        chances = np.bincount(codes[: len(probabilities)], probabilities, minlength=codes.max() + 1)
        codes = codes[len(probabilities) :]
        for code in np.flatnonzero(chances >= RARE):
            yield f"{names}, partition {code}", chances[code], codes == code
        yield f"{names}, the rare partitions", chances[chances < RARE].sum(), chances[codes] < RARE


def assert_chains_match(labels, states, log_posterior, most_error=0.01):
    """`labels` are {partition: [chain, draw, ...]}. Standard errors come from the spread between the chains."""
    chains, draws = next(iter(labels.values())).shape[:2]
    drawn = {name: labels[name].flatten(0, 1).cpu().numpy() for name in states}
    events = list(_events(states, special.softmax(log_posterior), drawn))
    bound = stats.t.isf(LEVEL / 2 / len(events), chains - 1)
    for event, probability, holds in events:
        frequencies = holds.reshape(chains, draws).mean(1)
        independent = (max(0, probability * (1 - probability)) / holds.size) ** 0.5
        error = max(frequencies.std(ddof=1) / chains**0.5, independent, 1 / holds.size)
        assert abs(frequencies.mean() - probability) <= bound * error, (
            f"wrong posterior: {event} has {frequencies.mean():.4f} ± {error:.4f}, not {probability:.4f}"
        )
        assert error <= most_error, f"mixes too slowly: {event} has a standard error of {error:.4f}"


def assert_fit_matches(model, data, states, log_posterior, **inference):
    """Run the whole sampler from its own starts. Returns the fit, for further checks."""
    settings = {"method": "gibbs", "chains": 200, "warmup": 80, "draws": 200, "seed": 0, **PLACEMENT, **inference}
    if settings.get("engine") == "collapsed":  # on a few items, the default's many passes only take time
        settings = {"passes": 1, "split_merges": 2, "adaptation": 4, **settings, "device": "cpu"}
    fit = tp.fit(model, data, progress=False, **settings)
    assert_chains_match({name: fit.labels(name) for name in states}, states, log_posterior)
    return fit


def assert_mean_matches(trace, expected):
    """`trace` is [chain, draw]."""
    means = trace.double().mean(1)
    error = means.std() / len(means) ** 0.5
    assert abs(means.mean() - expected) <= 4 * error, (
        f"wrong posterior: {means.mean():.4f} ± {error:.4f}, not {expected:.4f}"
    )


def assert_invariant(move, states, log_posterior, chains=10_000, least_moved=0.05):
    """Start independent chains at exact posterior draws; `move` must change many, and leave them exact draws.

    This tests a move by itself, where the rest of a sweep could hide its bias. `move` takes and returns labels.
    """
    picks = np.random.default_rng(0).choice(len(log_posterior), chains, p=special.softmax(log_posterior))
    before = {name: torch.from_numpy(labels[picks]) for name, labels in states.items()}
    after = move(before)
    moved = torch.stack([(before[name] != after[name]).flatten(1).any(1) for name in states]).any(0)
    assert moved.double().mean() >= least_moved, f"only {moved.double().mean():.3f} of the chains moved"
    assert_chains_match({name: labels[:, None] for name, labels in after.items()}, states, log_posterior)
    for name, labels in states.items():  # the labels themselves, which a partition does not show
        exact = special.softmax(log_posterior) @ labels.reshape(len(labels), -1)
        for item, item_labels in enumerate(after[name].flatten(1).T):
            if item_labels.unique().numel() > 1:
                assert_mean_matches(item_labels[:, None], exact[item])


def assert_partitions_invariant(move, states, log_posterior):
    """For a move that may renumber the clusters."""

    def renumbered(labels):
        return {name: by_first_appearance(drawn.long()) for name, drawn in labels.items()}

    picks = np.random.default_rng(0).choice(len(log_posterior), 10_000, p=special.softmax(log_posterior))
    before = {name: torch.from_numpy(labels[picks]) for name, labels in states.items()}
    after, before = renumbered(move(before)), renumbered(before)
    moved = torch.stack([(before[name] != after[name]).flatten(1).any(1) for name in states]).any(0)
    assert moved.double().mean() >= 0.05, f"only {moved.double().mean():.3f} of the chains moved"
    assert_chains_match({name: labels[:, None] for name, labels in after.items()}, states, log_posterior)


def assert_sweeps_on_meta(model, data):
    """The meta device raises on `.item()`, on boolean indexing and on a stray CPU tensor."""
    sampler, rng = (
        bind(model, data).resolved().sampler("tensor", Placement(torch.device("meta"))),
        Rng(0, device="meta"),
    )
    state = start = sampler.start(3, rng)
    for phase in (Phase(0, annealing=1.0), Phase(0), Phase(1), Phase(2)):
        state = sampler.sweep(state, rng, phase)
    assert [(field.shape, field.dtype) for field in state] == [(field.shape, field.dtype) for field in start]
    assert all(field.is_meta for field in state) and sampler.observe(state)[1].is_meta


def vague_kernel(data, kind=tp.Gaussian):
    """For tests of other things than the default prior. Under this one, a surplus cluster empties readily."""
    variances = data.variables.moments[1]
    return kind(scale=(variances * 5 ** (-2 / len(variances))).tolist())
