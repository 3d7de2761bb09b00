"""Batched draws of partitions from priors, without truncation. Labels are [draw, item]."""

import torch
from torch import Tensor

from torchpart.ops.random import Rng
from torchpart.settings import Gamma


def draw_value(prior: float | Gamma, shape: tuple[int, ...], rng: Rng) -> Tensor:
    """A hyperparameter's fixed value, or draws from its prior."""
    ones = torch.ones(shape, dtype=torch.float64, device=rng.device)
    return rng.gamma(ones * prior.shape) / prior.rate if isinstance(prior, Gamma) else ones * prior


def restaurants(groups: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
    """A Chinese restaurant process in each group. `concentration` broadcasts against `groups` [draw, item].

    An item copies a random earlier one of its group or else starts a cluster, whose label is its own index.
    """
    ordered, order = groups.contiguous().sort(stable=True)
    place = torch.arange(groups.shape[1])
    first = torch.searchsorted(ordered, ordered)
    pick = rng.uniform(groups.shape) * (place - first + concentration.expand(groups.shape).gather(1, order))
    source = torch.where(pick < place - first, first + pick.long(), place)
    for _ in range(groups.shape[1].bit_length()):
        source = source.gather(1, source)
    return torch.empty_like(order).scatter_(1, order, order.gather(1, source))


def pitman_yor(items: int, concentration: Tensor, discount: float, rng: Rng) -> Tensor:
    """The restaurant with two parameters, for a `concentration` [draw].

    An item copies a random earlier one or else starts a cluster. If it copies a cluster's first, it starts one instead
    with the chance `discount`.
    """
    if not discount:
        return restaurants(torch.zeros(len(concentration), items, dtype=torch.int64), concentration[:, None], rng)
    labels = torch.arange(items).repeat(len(concentration), 1)
    for item in range(1, items):
        pick = (rng.uniform(concentration.shape) * (item + concentration)).long().clamp(max=item)
        copied = labels.gather(1, pick[:, None])[:, 0]
        labels[:, item] = copied.masked_fill((copied == pick) & (rng.uniform(pick.shape) < discount), item)
    return labels


def franchise(groups: Tensor, concentration: Tensor, top_concentration: Tensor, rng: Rng) -> Tensor:
    """The HDP: the items that open tables are seated once more, in one restaurant."""
    tables = restaurants(groups, concentration, rng)
    return restaurants((tables != torch.arange(groups.shape[1])).long(), top_concentration, rng).gather(1, tables)


def from_weights(log_weights: Tensor, vector: Tensor, rng: Rng) -> Tensor:
    """Each item's component under its `vector` of the `log_weights` [draw, vector, component]."""
    _, vectors, size = log_weights.shape
    ladder = (log_weights.softmax(2).cumsum(2).clamp(max=1) + torch.arange(vectors)[:, None]).flatten(1)
    rungs = torch.searchsorted(ladder, vector + rng.uniform(vector.shape), right=True)
    return (rungs - vector * size).clamp(0, size - 1)


def from_sticks(concentration: Tensor, vector: Tensor, rng: Rng) -> Tensor:
    """Items tie if they take the same place on their `vector`s' endless sticks.

    On the scale of -log(what is left), a stick's breaks are a Poisson process whose rate is the concentration.
    """
    if not vector.any():
        return restaurants(vector, concentration[:, None], rng)
    reach = -(1 - rng.uniform(vector.shape)).log() * concentration[:, None]
    reach, by_reach = reach.sort()
    vector, by_vector = vector.gather(1, by_reach).sort(stable=True)
    reach = reach.gather(1, by_vector)
    first = torch.searchsorted(vector, vector)
    starts = first == torch.arange(vector.shape[1])
    breaks = rng.poisson(reach - reach.roll(1, 1) * ~starts).long()
    passed = breaks.cumsum(1)
    places = passed - (passed - breaks).gather(1, first)
    ordered = places.sort().values
    return torch.empty_like(places).scatter_(1, by_reach.gather(1, by_vector), torch.searchsorted(ordered, places))


def caron_urn(units: int, times: int, concentration: float, persistence: Tensor, rng: Rng) -> Tensor:
    """[draw, time, unit] under the urn of Caron, Davy and Doucet (2007), for `persistence` [draw, 1].

    Every earlier allocation survives each step with that chance. Then all units are seated again, after the survivors.
    """
    labels = torch.arange(times * units).repeat(len(persistence), 1)
    alive = torch.zeros(labels.shape, dtype=torch.float64)
    for time in range(times):
        alive *= rng.uniform(alive.shape) < persistence
        order = alive.argsort(dim=1, descending=True, stable=True)
        at_time = slice(time * units, (time + 1) * units)
        survivors = alive.sum(1, keepdim=True).long()
        pool = labels.gather(1, order)
        pool = torch.cat([pool, pool[:, :units]], 1)
        for unit in range(units):
            pick = (rng.uniform(survivors.shape) * (survivors + unit + concentration)).long()
            copied = pool.gather(1, pick.minimum(survivors + unit))
            labels[:, at_time][:, unit] = torch.where(pick < survivors + unit, copied, time * units + unit)[:, 0]
            pool.scatter_(1, survivors + unit, labels[:, at_time][:, unit, None])
        alive[:, at_time] = 1
    return labels.unflatten(1, (times, units))
