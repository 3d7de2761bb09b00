"""A fit's summary, as data and as text. This module stays free of heavy imports."""

from typing import Any


class Summary(dict[str, Any]):
    """The contents of `summary.json`. It prints as a few lines of text."""

    def __str__(self) -> str:
        lines = [f"{self['model']} by {self['method']}: {self['data']}"]
        for name, sizes in self["cluster_sizes"].items():
            lines.append(f"  {name}: {_clusters(sizes)}")
        if "elbo" in self:
            lines.append(f"  ELBO: {self['elbo']:.2f} after {self['iterations']:,} passes over the data")
        lines.append(f"  converged: {'yes' if self['converged'] else 'no'}")
        lines.append(
            f"  seconds: {self['seconds']['inference']:.1f} of inference, {self['seconds']['total']:.1f} in all"
        )
        return "\n".join(lines)

    __repr__ = __str__


def _clusters(sizes: list[int]) -> str:
    shown = ", ".join(str(size) for size in sizes[:10]) + (", ..." if len(sizes) > 10 else "")
    return f"{len(sizes)} clusters, of sizes {shown}" if len(sizes) > 1 else f"1 cluster, of size {shown}"
