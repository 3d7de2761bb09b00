"""Collapsed Gibbs sampling of one label at a time (Neal, 2000, algorithm 3)."""

import math
from typing import Any

from torchpart.kernels.predictive import change, log_gain
from torchpart.mcmc.mixture import Items, Mixture, count, open_cluster
from torchpart.ops.jit import compiled
from torchpart.ops.scalar import exp
from torchpart.ops.stream import pick
from torchpart.priors.urn import join_weights, slot_to_open

LOG_FLOOR = -600.0
"""Relative log densities are raised to this, which `exp` can take."""
GAINS_IN_A_MOVE = 4
"""Taking an item from one cluster to another costs about as much as this many of the kernel's gains."""


@compiled
def gibbs_pass(kernel: Any, urn: Any, items: Items, mixture: Mixture, present: int) -> int:
    """Draw each item's label from its full conditional. Returns the work done, in the kernel's gains.

    An item's predictive density in its own cluster is found without taking it out, so one that stays changes nothing.
    """
    occupancy, clusters, stream = mixture.occupancy, mixture.clusters, mixture.stream
    weights, gains, chances, work = mixture.weights, mixture.gains, mixture.chances, 0
    for item in mixture.present[:present]:
        x, vector, old = items.features[item], items.vector[item], items.labels[item]
        count(occupancy, vector, old, -1)
        occupied = occupancy.clusters[0]
        opening = join_weights(urn, occupancy, vector, weights)
        peak = mixture.alone[item] if opening else -math.inf
        for index in range(occupied):
            slot = occupancy.slots[index]
            sign = -1.0 if slot == old else 1.0
            gains[slot] = gain = sign * log_gain(kernel, clusters[slot], x, sign)
            peak = max(peak, gain)

        total = opening * exp(max(mixture.alone[item] - peak, LOG_FLOOR)) if opening else 0.0
        chances[occupied] = total
        for index in range(occupied):
            slot = occupancy.slots[index]
            chances[index] = weights[slot] * exp(max(gains[slot] - peak, LOG_FLOOR))
            total += chances[index]
        index = pick(stream, chances, occupied + 1, total)
        new = occupancy.slots[index] if index < occupied else slot_to_open(urn, occupancy, vector, weights, stream)

        work += occupied + 1
        if new != old:
            if occupancy.sizes[old]:
                change(kernel, clusters[old], x, -1.0, -gains[old])
            if index < occupied:
                change(kernel, clusters[new], x, 1.0, gains[new])
            else:
                open_cluster(kernel, clusters[new], x)
            items.labels[item] = new
            work += GAINS_IN_A_MOVE
        count(occupancy, vector, new, 1)
    return work
