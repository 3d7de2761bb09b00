"""Kept draws on their way from the chains' device to the host."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchpart.errors import not_finite
from torchpart.ops.batch import block_elements

MOST_DRAWS = 64


class Outbox:
    """Holds some consecutive draws, so that a GPU need not wait for the host after each."""

    def __init__(self, stores: Mapping[str, Tensor], device: torch.device) -> None:
        """`stores` [chain, draw, ...] are on the CPU."""
        self.stores = stores
        draw_bytes = sum(store[:, :1].nbytes for store in stores.values())
        self.size = max(1, min(MOST_DRAWS, block_elements(device) // max(1, draw_bytes)))
        self.held = {
            name: store.new_empty(len(store), self.size, *store.shape[2:], device=device)
            for name, store in stores.items()
        }
        self.waiting = range(0)

    def put(self, draw: int, chains: slice, values: Mapping[str, Tensor]) -> None:
        """Some chains' part of a draw, which counts once it is `finished`."""
        if len(self.waiting) == self.size or draw != self.waiting.stop:
            self.send()
            self.waiting = range(draw, draw)
        for name, value in values.items():
            self.held[name][chains, len(self.waiting)] = value

    def finished(self, draw: int) -> None:
        self.waiting = range(self.waiting.start, draw + 1)

    def send(self) -> None:
        if not (waiting := self.waiting):
            return
        for name, store in self.stores.items():
            store[:, waiting.start : waiting.stop] = self.held[name][:, : len(waiting)].cpu()
        if not self.stores["trace/log_likelihood"][:, waiting.start : waiting.stop].isfinite().all():
            raise not_finite("log likelihood")
        self.waiting = range(waiting.stop, waiting.stop)
