"""Arguments for each pass, and the means to hold a twin to its definition."""

import torch

from torchpart.backends import passes
from torchpart.ops.mixture import Choices, Sides
from torchpart.ops.placement import Placement
from torchpart.ops.random import ABSENT, LOG_ZERO
from torchpart.ops.rows import Rows
from torchpart.ops.walk import Walk

BATCH = 2


def table(sizes, width, rng, dtype=torch.float64, device="cpu"):
    """Its first feature is 1, and its groups are shuffled."""
    group = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    values = rng.normal((len(group), width)).index_fill_(1, torch.tensor(0), 1)
    placement = Placement(torch.device(device), dtype)
    return Rows(values, group[rng.uniform(group.shape).argsort()], lambda same: same, placement)


def log_weights(vectors, atoms, spread, rng):
    """Some atoms are absent from every vector, and some from a few. The last is in all."""
    found = (spread * rng.normal((BATCH, vectors, atoms))).log_softmax(-1)
    found[..., :-1].masked_fill_(rng.uniform((BATCH, vectors, atoms - 1)) < 0.2, LOG_ZERO)
    found[..., :-1].masked_fill_(rng.uniform((BATCH, 1, atoms - 1)) < 0.2, ABSENT)
    return found


def arguments(name, rows, atoms, clusters, spread, rng):
    """Of the pass of this name, on the device of the rows."""
    coefficients = spread * rng.normal((BATCH, atoms, rows.width))
    uniforms, labels = rng.uniform((BATCH, rows.count)), rng.integers(atoms, (BATCH, rows.count))
    of_groups, of_clusters = (log_weights(vectors, atoms, spread, rng) for vectors in (rows.groups, clusters))
    log_pi = (spread * rng.normal((BATCH, 1, clusters))).log_softmax(-1)

    def placed(*tensors):
        return [tensor.to(rows.device) for tensor in tensors]

    if name == "switch":
        features = rows.features(slice(None)).double().expand(BATCH, -1, -1)
        of_items = labels, rng.integers(clusters, labels.shape), uniforms
        of_components = coefficients, rng.normal((BATCH, atoms, clusters)), rng.integers(atoms, (BATCH, atoms))
        sides = (rng.normal((BATCH, atoms, *shape)).round() for shape in ([rows.width], [clusters], []))
        return Choices(features, *placed(*of_items, *of_components)), Sides(*placed(*sides))
    if name == "tally":
        return rows, *placed(labels), atoms
    given = {
        "draw": (coefficients, of_groups, uniforms),
        "expect": (coefficients, of_groups),
        "group_evidence": (coefficients, of_clusters),
        "expect_structured": (coefficients, log_pi, of_clusters),
        "sum_by_group": (uniforms,),
    }
    return rows, *placed(*given[name])


def walk(rows, slots, gamma, stops, steps, rng):
    """Residuals z + t·pull under Gaussian atoms, of which one chain lacks the last two."""
    z, pull = 2 * rng.normal((2, BATCH, rows.count))
    path = z.new_zeros(BATCH, 3, 3, rows.count)
    path[:, 0, 0], path[:, 0, 1], path[:, 0, 2] = 1, z, z * z
    path[:, 1, 1], path[:, 1, 2], path[:, 2, 2] = pull, 2 * z * pull, pull * pull
    means, precision = 2 * rng.normal((BATCH, slots)).sort().values, 0.2 + 3 * rng.uniform((BATCH, slots))
    atoms = torch.stack([(precision.log() - precision * means**2) / 2, precision * means, -precision / 2], -1)
    components = torch.tensor([slots, slots - 2])
    gammas = torch.full((BATCH, rows.groups), gamma, dtype=torch.float64)
    logs = rng.log_gamma(gammas[..., None].expand(-1, -1, slots))
    logs = logs.masked_fill(torch.arange(slots) >= components[:, None, None], ABSENT).log_softmax(-1)
    uniforms = rng.uniform((BATCH, rows.groups, stops, steps, 3))
    return rows, Walk(*(tensor.to(rows.device) for tensor in (path, atoms, logs, components, gammas, uniforms)))


def assert_twin_matches(twins, name, given, **tolerances):
    """In what it returns, and in what it changes."""
    twin, can_serve = twins[name]
    assert can_serve(given[0])
    outcomes = []
    for run in (twin, getattr(passes, name).__wrapped__):
        changed = [type(one)(*map(torch.clone, one)) for one in given if isinstance(one, Sides | Walk)]
        outcomes.append((run(given[0], *(changed or given[1:])), changed))
    torch.testing.assert_close(*outcomes, **tolerances)
