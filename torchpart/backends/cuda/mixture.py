"""The twins of those passes in `ops.mixture` in which each row has one vector of weights."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpart.backends.cuda.launch import kernel, launch
from torchpart.backends.cuda.layout import Features, Plan, Sizes, Tiles, chunk_count
from torchpart.backends.cuda.tiles import (
    MINUS_INFINITY,
    Tile,
    add_labels,
    add_statistics,
    chunk,
    exp,
    log_densities,
    program,
    tile_at,
)
from torchpart.ops import random
from torchpart.ops.mixture import Allocation, Choices, Expectation, Sides
from torchpart.ops.rows import Rows

LOG_FLOOR = tl.constexpr(random.LOG_FLOOR)


def expect(rows: Rows, coefficients: Tensor, log_weights: Tensor) -> Expectation:
    batch, atoms, width = coefficients.shape
    plan = Plan(rows, batch, atoms)
    statistics = plan.by_chunk(atoms, width)
    counts = plan.by_slot(atoms)
    evidence = plan.by_chunk()
    plan.run(_expect, rows.groups, coefficients, log_weights, statistics, counts, evidence)
    return Expectation(statistics.sum(1), plan.by_group(counts), evidence.sum(1))


def draw(rows: Rows, coefficients: Tensor, log_weights: Tensor, uniforms: Tensor) -> Allocation:
    batch, atoms, width = coefficients.shape
    plan = Plan(rows, batch, atoms)
    statistics = plan.by_chunk(atoms, width)
    counts = plan.by_slot(atoms)
    labels = uniforms.new_empty(uniforms.shape, dtype=torch.int64)
    log_normalisers = uniforms.new_empty(uniforms.shape)
    plan.run(_draw, rows.groups, coefficients, log_weights, uniforms, labels, log_normalisers, statistics, counts)
    return Allocation(labels, log_normalisers, statistics.sum(1), plan.by_group(counts))


def tally(rows: Rows, labels: Tensor, atoms: int) -> tuple[Tensor, Tensor]:
    plan = Plan(rows, len(labels), atoms)
    statistics = plan.by_chunk(atoms, rows.width)
    counts = plan.by_slot(atoms)
    plan.run(_tally, labels, statistics, counts)
    return statistics.sum(1), plan.by_group(counts)


@triton.jit
def _logits(
    tile: Tile, coefficients: tl.tensor, log_weights: tl.tensor, atom: tl.tensor, sizes: tl.constexpr
) -> tl.tensor:
    found = log_densities(tile, coefficients, atom, sizes)
    of_group = tl.load(log_weights + tile.group * sizes.atoms + atom, atom < sizes.atoms, 0.0)
    return found + of_group.to(found.dtype)[None, :]


@triton.jit
def _weights(
    tile: Tile, coefficients: tl.tensor, log_weights: tl.tensor, atom: tl.tensor, peak: tl.tensor, sizes: tl.constexpr
) -> tl.tensor:
    """Relative to each row's `peak`. One below the floor is 0, so that no rounding can have it drawn."""
    relative = _logits(tile, coefficients, log_weights, atom, sizes) - peak[:, None]
    return tl.where(relative < LOG_FLOOR, 0.0, exp(relative))


@triton.jit
def _normaliser(
    tile: Tile, coefficients: tl.tensor, log_weights: tl.tensor, sizes: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each row's largest logit, and the sum of its weights relative to that."""
    peak = tl.full((sizes.row_tile,), MINUS_INFINITY, tile.features.dtype.element_ty)
    for first in range(0, sizes.atoms, sizes.atom_tile):
        atom = first + tl.arange(0, sizes.atom_tile)
        peak = tl.maximum(peak, tl.max(_logits(tile, coefficients, log_weights, atom, sizes), 1))
    total = tl.zeros_like(peak)
    for first in range(0, sizes.atoms, sizes.atom_tile):
        atom = first + tl.arange(0, sizes.atom_tile)
        total += tl.sum(_weights(tile, coefficients, log_weights, atom, peak, sizes), 1)
    return peak, total


@triton.jit
def _choose(
    tile: Tile, coefficients: tl.tensor, log_weights: tl.tensor, peak: tl.tensor, target: tl.tensor, sizes: tl.constexpr
) -> tl.tensor:
    """The first atom whose cumulative weight reaches the `target`; or, as rounding may give one with no weight, the
    last before it that has some.
    """
    passed = tl.full((sizes.row_tile,), 0, tl.int32)
    label = tl.zeros_like(passed)
    for first in range(0, sizes.atoms, sizes.atom_tile):
        atom = first + tl.arange(0, sizes.atom_tile)
        weights = _weights(tile, coefficients, log_weights, atom, peak, sizes)
        passed += tl.sum((tl.cumsum(weights, 1) < target[:, None]).to(tl.int32), 1)
        may_be = (atom[None, :] <= passed[:, None]) & (weights > 0)
        label = tl.maximum(label, tl.max(tl.where(may_be, atom[None, :], 0), 1))
        target -= tl.sum(weights, 1)
    return label


@kernel
def _expect(
    features: Features,
    tiles: Tiles,
    sets: tl.tensor,
    count: tl.tensor,
    slots: tl.tensor,
    groups: tl.tensor,
    coefficients: tl.tensor,
    log_weights: tl.tensor,
    statistics: tl.tensor,
    counts: tl.tensor,
    evidence: tl.tensor,
    sizes: tl.constexpr,
) -> None:
    member, place = program()
    coefficients += member * sizes.atoms * sizes.width
    log_weights += member * groups * sizes.atoms
    statistics += place * sizes.atoms * sizes.width
    counts += member * slots * sizes.atoms
    logs = tl.full((sizes.row_tile,), 0, tl.float64)
    index, stop = chunk(tiles)
    while index < stop:
        tile = tile_at(features, tiles, sets, index, sizes)
        peak, total = _normaliser(tile, coefficients, log_weights, sizes)
        logs += tl.where(tile.inside, peak + tl.log(total), 0.0).to(tl.float64)
        for first in range(0, sizes.atoms, sizes.atom_tile):
            atom = first + tl.arange(0, sizes.atom_tile)
            shares = _weights(tile, coefficients, log_weights, atom, peak, sizes) * (1 / total)[:, None]
            add_statistics(statistics, tile, atom, tl.trans(shares), sizes, counts + tile.slot * sizes.atoms)
        index += 1
    tl.store(evidence + place, tl.load(evidence + place) + tl.sum(logs, 0))


@kernel
def _draw(
    features: Features,
    tiles: Tiles,
    sets: tl.tensor,
    count: tl.tensor,
    slots: tl.tensor,
    groups: tl.tensor,
    coefficients: tl.tensor,
    log_weights: tl.tensor,
    uniforms: tl.tensor,
    labels: tl.tensor,
    log_normalisers: tl.tensor,
    statistics: tl.tensor,
    counts: tl.tensor,
    sizes: tl.constexpr,
) -> None:
    member, place = program()
    coefficients += member * sizes.atoms * sizes.width
    log_weights += member * groups * sizes.atoms
    statistics += place * sizes.atoms * sizes.width
    counts += member * slots * sizes.atoms
    index, stop = chunk(tiles)
    while index < stop:
        tile = tile_at(features, tiles, sets, index, sizes)
        own = member * count + tile.row
        peak, total = _normaliser(tile, coefficients, log_weights, sizes)
        target = ((1 - tl.load(uniforms + own, tile.inside, 0.0)) * total).to(total.dtype)
        label = _choose(tile, coefficients, log_weights, peak, target, sizes)
        tl.store(labels + own, label, tile.inside)
        tl.store(log_normalisers + own, peak + tl.log(total), tile.inside)
        add_labels(statistics, counts + tile.slot * sizes.atoms, tile, label, sizes)
        index += 1


@kernel
def _tally(
    features: Features,
    tiles: Tiles,
    sets: tl.tensor,
    count: tl.tensor,
    slots: tl.tensor,
    labels: tl.tensor,
    statistics: tl.tensor,
    counts: tl.tensor,
    sizes: tl.constexpr,
) -> None:
    member, place = program()
    statistics += place * sizes.atoms * sizes.width
    counts += member * slots * sizes.atoms
    index, stop = chunk(tiles)
    while index < stop:
        tile = tile_at(features, tiles, sets, index, sizes)
        label = tl.load(labels + member * count + tile.row, tile.inside, 0)
        add_labels(statistics, counts + tile.slot * sizes.atoms, tile, label, sizes)
        index += 1


def switch(choices: Choices, sides: Sides) -> Tensor:
    chains, count, width = choices.features.shape
    _, components, vectors = choices.log_odds.shape
    sizes = Sizes.of(components, 1, width, count)
    chunks = chunk_count(chains, triton.cdiv(count, sizes.row_tile), components * width, choices.device)
    new = choices.labels.new_empty(chains, count)
    statistics = sides.statistics.new_zeros(chains, chunks, components, width)
    log_probability = sides.statistics.new_zeros(chains, chunks, components)
    counts = sides.counts.new_zeros(sides.counts.shape)
    given = Choices(Features.of(choices.features), *(tensor.contiguous() for tensor in choices[1:]))
    sums = Sides(statistics, counts, log_probability)
    launch(_switch, (chains, chunks), choices.device, given, sums, new, count, vectors, **sizes.options)
    sides.statistics.add_(statistics.sum(1))
    sides.counts.add_(counts)
    sides.log_probability.add_(log_probability.sum(1))
    return new


@kernel
def _switch(
    choices: Choices, sides: Sides, new_labels: tl.tensor, count: tl.tensor, vectors: tl.tensor, sizes: tl.constexpr
) -> None:
    """The chunks take the tiles in turn."""
    chain, place = program()
    features = choices.features
    contrasts = choices.contrasts + chain * sizes.atoms * sizes.width
    first_item = tl.program_id(1).to(tl.int64) * sizes.row_tile
    while first_item < count:
        item = first_item + tl.arange(0, sizes.row_tile)
        inside = item < count
        addresses = features.start + chain * features.set_stride + item * features.row_stride
        tile = Tile(addresses, features.feature_stride, item, inside, 0, 0)
        own = chain * count + item
        old = tl.load(choices.labels + own, inside, 0)
        vector = tl.load(choices.vector + own, inside, 0)

        odds = tl.load(choices.log_odds + (chain * sizes.atoms + old) * vectors + vector)
        for feature in range(sizes.width):
            of_items = tl.load(addresses + feature * features.feature_stride, inside, 0.0)
            odds += of_items * tl.load(contrasts + old * sizes.width + feature)
        lesser = tl.exp(-tl.abs(odds))
        moves = tl.load(choices.uniforms + own, inside, 0.0) * (1 + lesser) < tl.where(odds > 0, 1.0, lesser)
        new = tl.where(moves, tl.load(choices.destination + chain * sizes.atoms + old), old)
        log_probability = tl.minimum(tl.where(new == old, -odds, odds), 0.0) - tl.log(1 + lesser)
        tl.store(new_labels + own, new, inside)

        # Whole numbers add up exactly, in any order.
        tl.atomic_add(sides.counts + (chain * sizes.atoms + new) * vectors + vector, 1.0, inside, sem="relaxed")
        statistics = sides.statistics + place * sizes.atoms * sizes.width
        add_labels(statistics, sides.log_probability + place * sizes.atoms, tile, new, sizes, log_probability)
        first_item += tl.num_programs(1) * sizes.row_tile
