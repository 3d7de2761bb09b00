"""Collapsed Gibbs sampling of one label at a time (Neal, 2000, algorithm 3), and of one vector's labels at once."""

import math
from typing import Any

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.predictives.base import change, copy, is_symmetric, log_gain, reflect
from torchpart.collapsed.rows.mixture import Items, Mixture, count, next_member, open_cluster
from torchpart.collapsed.scalar import exp, log
from torchpart.collapsed.stream import below, pick, uniform
from torchpart.collapsed.urns.base import join_weights, slot_to_open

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


_LEAST_TOTAL = 1e-300
"""Keeps a normaliser within what `log` can take."""


@compiled
def reallocate(kernel: Any, urn: Any, items: Items, mixture: Mixture, present: int) -> int:
    """Try the vector of a random item. Returns the work done, in the kernel's gains.

    Under a small concentration, a group that is spread over some clusters cannot reach another arrangement, such as a
    cluster of its own, by single steps or by one split. Here its items are taken out and put back in a random order,
    each by its conditional given those before it. That is sequential imputation (Liu, 1996), so the acceptance ratio is
    the product of those conditionals' normalisers along the new labels, over the same product along the old ones. Under
    a symmetric kernel, each item's sign is drawn with its label.
    """
    occupancy, clusters, members, stream = mixture.occupancy, mixture.clusters, mixture.members, mixture.stream
    vector, size = items.vector[mixture.present[below(stream, present)]], 0
    for item in mixture.present[:present]:
        members[size] = item
        size += items.vector[item] == vector
    for slot in occupancy.slots[: occupancy.clusters[0]]:
        copy(clusters[slot], mixture.earlier[slot])
    work = size * (2 * occupancy.clusters[0] * (1 + is_symmetric(kernel)) + GAINS_IN_A_MOVE)

    log_ratio = 0.0
    for index in range(size):
        item = next_member(mixture, index, size)
        x, slot = items.features[item], items.labels[item]
        count(occupancy, vector, slot, -1)
        if occupancy.sizes[slot]:
            change(kernel, clusters[slot], x, -1.0, log_gain(kernel, clusters[slot], x, -1.0))
        log_ratio -= _weigh(kernel, urn, items, mixture, item)[1]
    for index in range(size - 1, -1, -1):
        item, places = members[index], occupancy.clusters[0] + 1
        total, log_normaliser = _weigh(kernel, urn, items, mixture, item)
        choice = pick(stream, mixture.chances, places * (1 + is_symmetric(kernel)), total)
        mixture.reflected[index] = choice >= places
        x, place = (mixture.image, choice - places) if choice >= places else (items.features[item], choice)
        if place < occupancy.clusters[0]:
            slot = occupancy.slots[place]
            change(kernel, clusters[slot], x, 1.0, mixture.gains[choice])
        else:
            slot = slot_to_open(urn, occupancy, vector, mixture.weights, stream)
            open_cluster(kernel, clusters[slot], x)
        count(occupancy, vector, slot, 1)
        mixture.sides[index], log_ratio = slot, log_ratio + log_normaliser

    if math.log(uniform(stream)) < log_ratio:
        for index, item in enumerate(members[:size]):
            items.labels[item] = mixture.sides[index]
            if mixture.reflected[index]:
                reflect(kernel, items.features[item], mixture.image)
                copy(mixture.image, items.features[item])
        return work
    for index, item in enumerate(members[:size]):
        count(occupancy, vector, mixture.sides[index], -1)
        count(occupancy, vector, items.labels[item], 1)
    for slot in occupancy.slots[: occupancy.clusters[0]]:
        copy(mixture.earlier[slot], clusters[slot])
    return work


@inlined
def _weigh(kernel: Any, urn: Any, items: Items, mixture: Mixture, item: int) -> tuple[float, float]:
    """Fill in the `gains` and `chances` of an item that is in no cluster: for joining each, and last for opening one.

    Under a symmetric kernel, the same follow for its `image`. Returns the chances' total, and the log normaliser.
    """
    occupancy, weights, gains, chances = mixture.occupancy, mixture.weights, mixture.gains, mixture.chances
    x, occupied, signs = items.features[item], occupancy.clusters[0], 1 + is_symmetric(kernel)
    opening = join_weights(urn, occupancy, items.vector[item], weights)
    places, peak = occupied + 1, mixture.alone[item] if opening else -math.inf
    reflect(kernel, x, mixture.image)
    for place in range(occupied):
        cluster = mixture.clusters[occupancy.slots[place]]
        gain = log_gain(kernel, cluster, x, 1.0)
        mirrored = log_gain(kernel, cluster, mixture.image, 1.0) if is_symmetric(kernel) else gain
        gains[place], gains[places + place], peak = gain, mirrored, max(peak, max(gain, mirrored))
    of_opening = opening * exp(max(min(mixture.alone[item] - peak, 0.0), LOG_FLOOR))
    chances[occupied], chances[places + occupied], total = of_opening, of_opening, signs * of_opening
    for place in range(occupied):
        weight = weights[occupancy.slots[place]]
        for sign in range(signs):
            choice = sign * places + place
            chances[choice] = chance = weight * exp(max(gains[choice] - peak, LOG_FLOOR))
            total += chance
    return total, peak + log(max(total, _LEAST_TOTAL))
