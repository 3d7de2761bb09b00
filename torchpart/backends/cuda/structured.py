"""The twins of those passes in `ops.mixture` that sum out the rows' labels. It defines the letters d, w and m.

All but the log densities and the statistics is in float64, whose range the product of d and w needs.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchpart.backends.cuda.launch import kernel
from torchpart.backends.cuda.layout import Features, Plan, Tiles
from torchpart.backends.cuda.tiles import (
    MINUS_INFINITY,
    Tile,
    add_at,
    add_statistics,
    add_to_table,
    chunk,
    exp,
    load_table,
    log_densities,
    product,
    program,
    sum_of_logs,
    tile_at,
)
from torchpart.ops import random
from torchpart.ops.mixture import LabelSums, normalise_
from torchpart.ops.rows import Rows

DEEP_FLOOR = tl.constexpr(random.DEEP_FLOOR)


def group_evidence(rows: Rows, coefficients: Tensor, log_weights: Tensor) -> Tensor:
    batch, clusters, atoms = log_weights.shape
    plan = Plan(rows, batch, atoms, clusters)
    evidence = plan.by_slot(clusters)
    plan.run(_evidence, coefficients, log_weights.clamp(min=random.DEEP_FLOOR).exp_(), evidence)
    return plan.by_group(evidence)


def expect_structured(rows: Rows, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
    """Two launches, since many programs may share a group, and each needs the evidence of all its rows."""
    memberships = log_pi + group_evidence(rows, coefficients, log_omega)
    bound = normalise_(memberships).sum(1)
    batch, clusters, atoms = log_omega.shape
    plan = Plan(rows, batch, atoms, clusters)
    weights = log_omega.clamp(min=random.DEEP_FLOOR).exp_()
    statistics = plan.by_chunk(atoms, rows.width)
    counts = plan.by_chunk(atoms, clusters)
    plan.run(_share_out, rows.groups, coefficients, weights, memberships, statistics, counts)
    return LabelSums(statistics.sum(1), weights * counts.sum(1).mT, memberships, bound)


@triton.jit
def _peak(tile: Tile, coefficients: tl.tensor, sizes: tl.constexpr) -> tl.tensor:
    """Each row's largest log density."""
    peak = tl.full((sizes.row_tile,), MINUS_INFINITY, tile.features.dtype.element_ty)
    for first in range(0, sizes.atoms, sizes.atom_tile):
        atom = first + tl.arange(0, sizes.atom_tile)
        peak = tl.maximum(peak, tl.max(log_densities(tile, coefficients, atom, sizes), 1))
    return peak.to(tl.float64)


@triton.jit
def _densities(tile: Tile, coefficients: tl.tensor, atom: tl.tensor, peak: tl.tensor, sizes: tl.constexpr) -> tl.tensor:
    """d, [row, atom]"""
    relative = log_densities(tile, coefficients, atom, sizes).to(tl.float64) - peak[:, None]
    return exp(tl.where(relative < DEEP_FLOOR, DEEP_FLOOR, relative))


@triton.jit
def _mixed(
    tile: Tile, coefficients: tl.tensor, weights: tl.tensor, cluster: tl.tensor, peak: tl.tensor, sizes: tl.constexpr
) -> tl.tensor:
    """m, [row, cluster]. It is 1 past the last cluster."""
    mixed = tl.full((sizes.row_tile, sizes.cluster_tile), 0, tl.float64)
    for first in range(0, sizes.atoms, sizes.atom_tile):
        atom = first + tl.arange(0, sizes.atom_tile)
        of_clusters = load_table(weights, cluster, atom, sizes.clusters, sizes.atoms)
        mixed += product(_densities(tile, coefficients, atom, peak, sizes), tl.trans(of_clusters))
    return tl.where((cluster < sizes.clusters)[None, :], mixed, 1.0)


@kernel
def _evidence(
    features: Features,
    tiles: Tiles,
    sets: tl.tensor,
    count: tl.tensor,
    slots: tl.tensor,
    coefficients: tl.tensor,
    weights: tl.tensor,
    evidence: tl.tensor,
    sizes: tl.constexpr,
) -> None:
    member, _ = program()
    coefficients += member * sizes.atoms * sizes.width
    weights += member * sizes.clusters * sizes.atoms
    evidence += member * slots * sizes.clusters
    index, stop = chunk(tiles)
    while index < stop:
        tile = tile_at(features, tiles, sets, index, sizes)
        peak = _peak(tile, coefficients, sizes)
        for first in range(0, sizes.clusters, sizes.cluster_tile):
            cluster = first + tl.arange(0, sizes.cluster_tile)
            mixed = tl.where(tile.inside[:, None], _mixed(tile, coefficients, weights, cluster, peak, sizes), 1.0)
            of_tile = sum_of_logs(mixed, 0) + tl.sum(tl.where(tile.inside, peak, 0.0), 0)
            add_at(evidence + tile.slot * sizes.clusters + cluster, of_tile, cluster < sizes.clusters)
        index += 1


@kernel
def _share_out(
    features: Features,
    tiles: Tiles,
    sets: tl.tensor,
    count: tl.tensor,
    slots: tl.tensor,
    groups: tl.tensor,
    coefficients: tl.tensor,
    weights: tl.tensor,
    memberships: tl.tensor,
    statistics: tl.tensor,
    counts: tl.tensor,
    sizes: tl.constexpr,
) -> None:
    """The `counts` [atom, cluster] are still to be multiplied by w."""
    member, place = program()
    coefficients += member * sizes.atoms * sizes.width
    weights += member * sizes.clusters * sizes.atoms
    memberships += member * groups * sizes.clusters
    statistics += place * sizes.atoms * sizes.width
    counts += place * sizes.clusters * sizes.atoms
    index, stop = chunk(tiles)
    while index < stop:
        tile = tile_at(features, tiles, sets, index, sizes)
        peak = _peak(tile, coefficients, sizes)
        for first_cluster in range(0, sizes.clusters, sizes.cluster_tile):
            cluster = first_cluster + tl.arange(0, sizes.cluster_tile)
            of_group = tl.load(memberships + tile.group * sizes.clusters + cluster, cluster < sizes.clusters, 0.0)
            ratios = of_group[None, :] / _mixed(tile, coefficients, weights, cluster, peak, sizes)
            ratios = tl.where(tile.inside[:, None], ratios, 0.0)
            for first in range(0, sizes.atoms, sizes.atom_tile):
                atom = first + tl.arange(0, sizes.atom_tile)
                densities = _densities(tile, coefficients, atom, peak, sizes)
                shares = product(ratios, load_table(weights, cluster, atom, sizes.clusters, sizes.atoms)) * densities
                add_statistics(statistics, tile, atom, tl.trans(shares), sizes)
                add_to_table(counts, atom, cluster, product(tl.trans(densities), ratios), sizes.atoms, sizes.clusters)
        index += 1
