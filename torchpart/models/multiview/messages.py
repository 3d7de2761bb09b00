"""Each unit's labels in all views, drawn jointly: messages go up the hidden Markov tree, and draws come down it.

The tensor version takes one step for each depth. On the CPU a compiled twin takes a tile of units through the tree.
"""

import numpy as np
import torch
from numba import njit
from numpy import ndarray
from torch import Tensor

from torchpart.models.multiview.tree import Tree
from torchpart.ops.batch import gather_rows
from torchpart.ops.compiled import scratch
from torchpart.ops.lanes import LANES, exp, load, log, maximum, splat, store
from torchpart.ops.random import invert_cdf
from torchpart.ops.threads import share_out

FLOOR = -300.0
"""Of log weights and relative log beliefs, so that their products stay clear of denormals."""


def draw_labels(
    tree: Tree,
    log_densities: Tensor,  # [chain, view, slot, unit]
    log_weights: Tensor,  # [chain, view, parent's slot, slot]; the root's are in its first row
    uniforms: Tensor,  # [chain, view, unit]
    compiled: bool,
) -> tuple[Tensor, Tensor]:
    """The labels [chain, view, unit], and each unit's log likelihood [chain, unit] with its labels summed out."""
    weights = log_weights.clamp(min=FLOOR).exp_()
    labels, evidence = torch.zeros_like(uniforms, dtype=torch.int64), torch.zeros_like(uniforms[:, 0])
    if compiled:
        tasks = len(labels) * -(-labels.shape[2] // LANES)
        share_out(
            _draw,
            tasks,
            5 * log_densities.numel(),
            tree.order,
            tree.parent,
            log_densities,
            weights,
            uniforms,
            labels,
            evidence,
        )
        return labels, evidence
    beliefs, levels = log_densities.clone(), tree.order.split([len(level) for level in tree.levels])
    for depth, views in reversed(list(enumerate(levels))):
        own = beliefs.index_select(1, views)
        peak = own.amax(2, keepdim=True)
        own = own.sub_(peak).clamp_(min=FLOOR).exp_()
        beliefs.index_copy_(1, views, own)
        messages = (weights.index_select(1, views) @ own).log_().add_(peak)
        if depth:
            beliefs.index_add_(1, tree.parent[views], messages)
    for views in levels:
        rows = gather_rows(weights[:, views].flatten(0, 1), labels[:, tree.parent[views]].flatten(0, 1))
        cumulative = (rows.unflatten(0, (len(labels), -1)) * beliefs[:, views].mT).contiguous().cumsum_(-1)
        labels.index_copy_(1, views, invert_cdf(cumulative, uniforms[:, views]))
    return labels, messages[:, 0, 0]


@njit(cache=True, error_model="numpy")
def _send_up(order: ndarray, parent: ndarray, weights: ndarray, beliefs: ndarray) -> None:
    """Turn log densities into relative beliefs. The last row of `beliefs` gets the log evidence."""
    slots = weights.shape[1]
    for view in order[::-1]:
        at, peak = view * slots, splat(-np.inf)
        for k in range(slots):
            peak = maximum(peak, load(beliefs, at + k))
        for k in range(slots):
            store(beliefs, at + k, exp(maximum(FLOOR, load(beliefs, at + k) - peak)))
        is_root = parent[view] == view
        for row in range(1 if is_root else slots):
            message = splat(0.0)
            for k in range(slots):
                message += weights[view, row, k] * load(beliefs, at + k)
            target = len(beliefs) - 1 if is_root else parent[view] * slots + row
            store(beliefs, target, load(beliefs, target) + log(message) + peak)


@njit(cache=True, error_model="numpy")
def _draw_tile(
    order: ndarray, parent: ndarray, log_densities: ndarray, weights: ndarray, uniforms: ndarray, labels: ndarray
) -> ndarray:
    views, slots, units = log_densities.shape
    beliefs, cumulative = scratch(views * slots + 1), np.empty(slots)
    beliefs[:, units:], beliefs[-1] = 0.0, 0.0
    for view in range(views):
        for k in range(slots):
            for unit in range(units):
                beliefs[view * slots + k, unit] = log_densities[view, k, unit]
    _send_up(order, parent, weights, beliefs)
    for view in order:
        for unit in range(units):
            row, total, passed = labels[parent[view], unit], 0.0, 0
            for k in range(slots):
                total += weights[view, row, k] * beliefs[view * slots + k, unit]
                cumulative[k] = total
            target = (1 - uniforms[view, unit]) * total
            while passed < slots - 1 and cumulative[passed] < target:
                passed += 1
            labels[view, unit] = passed
    return beliefs[-1, :units]


@njit(cache=True, error_model="numpy", nogil=True)
def _draw(
    first: int,
    stop: int,
    order: ndarray,
    parent: ndarray,
    log_densities: ndarray,
    weights: ndarray,
    uniforms: ndarray,
    labels: ndarray,
    evidence: ndarray,
) -> None:
    tiles = -(-evidence.shape[1] // LANES)
    for task in range(first, stop):
        b, start = np.int64(task) // tiles, np.int64(task) % tiles * LANES
        own = slice(start, start + LANES)
        evidence[b, own] = _draw_tile(
            order, parent, log_densities[b, :, :, own], weights[b], uniforms[b, :, own], labels[b, :, own]
        )
