"""What the plots share: colours, labels, and ways to stay legible on large data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from torch import Tensor

from torchpart.data.columns import places_among
from torchpart.errors import unknown

if TYPE_CHECKING:
    from torchpart.fits.fit import Fit

_PAIRS = colormaps["tab20"](np.arange(20))
_COLOURS = np.concatenate([np.delete(_PAIRS[::2], 7, 0), np.delete(_PAIRS[1::2], 7, 0), [[0.6, 0.6, 0.6, 1]]])
COLOURED = len(_COLOURS) - 1
"""Clusters after this many are all grey."""


def colours(clusters: Any) -> Any:
    """For clusters numbered from 0."""
    return _COLOURS[np.minimum(np.asarray(clusters), COLOURED)]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(text: object, most: int = 28) -> str:
    """A user's text, short enough to fit, and never read as mathematics."""
    text = " ".join("".join(character if character.isprintable() else " " for character in str(text)).split())
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def name_ticks(ax: Axes, axis: str, names: Sequence[object], most: int = 20) -> None:
    """Names the places 0, 1, ..., or every so many of them."""
    shown = range(0, len(names), -(-len(names) // most))
    texts = [label(names[at], 18) for at in shown]
    slanted = axis == "x" and sum(len(text) + 2 for text in texts) > 55
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    getattr(ax, f"set_{axis}ticks")(shown, texts, fontsize=8, **slant)


def key(ax: Axes, names: Sequence[object], title: object = "cluster") -> None:
    marks = [Line2D([], [], marker="o", linestyle="", color=colours(at)) for at in range(min(len(names), 12))]
    texts = [label(name, 16) for name in names[:12]]
    ax.legend(marks, texts, title=label(title, 16), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def some(count: int, most: int) -> Tensor:
    """At most this many of the indices, at random but always the same, in order."""
    return torch.from_numpy(np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False)))


def extent(values: np.ndarray) -> tuple[float, float]:
    """A range that a few far outliers cannot stretch."""
    least, low, high, most = np.nanquantile(0 if np.isnan(values).all() else values, [0, 0.01, 0.99, 1])
    if high > low:
        least = max(least, low - (high - low) / 2)
        most = min(most, high + (high - low) / 2)
    margin = 0.05 * (most - least) or 1
    return float(least - margin), float(most + margin)


def pick(fit: Fit, name: str | None, at: Any) -> tuple[str, int, Tensor]:
    """The partition's name, the slice's index, and the point estimate there, from 0."""
    name = name or list(fit.partitions)[-1]
    slices, index = fit.check_partition(name).slices, 0
    if slices is not None and at is not None and (index := int(places_among([at], list(slices.iloc[:, 0]))[0])) < 0:
        raise unknown(str(slices.columns[0]), at, slices.iloc[:, 0])
    return name, index, torch.atleast_2d(fit.estimate(name).clusters)[index].long()
