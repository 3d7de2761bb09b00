"""The twin of `ops.switch.switch`, which defines it. Here an atom is one of its components."""

import triton
import triton.language as tl
from torch import Tensor

from torchpart.backends.cuda.launch import kernel, launch
from torchpart.backends.cuda.layout import Features, Sizes, chunk_count
from torchpart.backends.cuda.tiles import Tile, add_labels, program
from torchpart.ops.switch import Choices, Sides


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
