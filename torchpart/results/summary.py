"""A fit's summary, as data and as text."""

from typing import Any

from torchpart.results.diagnostics import judged
from torchpart.results.modes import compared, least_indices

FEWEST_IN_A_CLUSTER, LEAST_SHARE = 5, 0.02
"""The items of a cluster that is under both are strays."""


def without_strays(sizes: list[int]) -> tuple[list[int], int]:
    """The sizes of the proper clusters, and how many items fit none of them."""
    least = min(FEWEST_IN_A_CLUSTER, LEAST_SHARE * sum(sizes), max(sizes))
    return [size for size in sizes if size >= least], sum(size for size in sizes if size < least)


def stray_counts(sizes: list[Any]) -> Any:
    """Of a partition's `sizes`, or of each of its slices'."""
    return [*map(stray_counts, sizes)] if isinstance(sizes[0], list) else without_strays(sizes)[1]


def pooling(modes: list[dict[str, Any]]) -> str:
    """How several are pooled, in words."""
    if "probability" in modes[0]:
        probabilities = [f"{mode['probability']:.2f} ± {mode['probability_mcse']:.2f}" for mode in modes]
        return f"by their posterior probabilities, {_first(probabilities, 5)}"
    shares = [f"{mode['share']:.2f}" for mode in modes]
    return f"in shares that are not probabilities: {_first(shares, 10)}"


class Summary(dict[str, Any]):
    """The contents of `summary.json`. It prints as a few lines of text."""

    def __str__(self) -> str:
        lines = [f"{self['model']} by {self['method']}: {self['data']}"]
        for name, sizes in self["cluster_sizes"].items():
            lines.append(f"  {name}: {_clusters(sizes)}")
        if "elbo" in self:
            lines.append(f"  ELBO: {self['elbo']:.2f} after {self['iterations']:,} passes over the data")
            lines.append(f"  family: {self['family']}; intervals are {self['intervals']}, and mostly too narrow")
        if len(finalists := self.get("finalists", [])) > 1:
            lines.append(f"  finalists: {_agreement(finalists)}")
        if "diagnostics" in self:
            lines.append(f"  draws: {self['chains']:,} chains of {self['draws']:,}{_worst(judged(self))}")
        if len(modes := self.get("modes", [])) > 1:
            lines.append(f"  modes: {len(modes):,}, pooled {pooling(modes)}")
        if "log_marginal_likelihood" in self:
            error = self["log_marginal_likelihood_mcse"]
            lines.append(f"  log marginal likelihood: {self['log_marginal_likelihood']:.2f} ± {error:.2f}")
        if "waic" in self:
            lines.append(f"  WAIC: {self['waic']:.1f}; LPML: {self['lpml']:.1f}")
        if "engine" in self:
            lines.append(f"  engine: {self['engine']}, on {self['device']}")
        lines.append(f"  converged: {self._verdict()}")
        lines.append("  seconds: {inference:.1f} of inference, {total:.1f} in all".format(**self["seconds"]))
        return "\n".join([*lines, *(f"  note: {note}" for note in self.get("notes", []))])

    __repr__ = __str__

    def _verdict(self) -> str:
        if not self["converged"]:
            return "no"
        return "yes" if self.get("dispersed_starts", True) else "near the start, which was not dispersed"


def _agreement(finalists: list[dict[str, Any]]) -> str:
    least = ", ".join(f"{index:.2f} for {name}" for name, index in least_indices(finalists).items())
    return (
        f"{len(finalists)}, with ELBOs down to {finalists[-1]['elbo']:.2f}\n"
        f"  least adjusted Rand index with the best, among the {len(compared(finalists))} best: {least}"
    )


def _worst(diagnostics: dict[str, dict[str, float | None]]) -> str:
    text = ""
    rhat = "rhat_nested" if "rhat_nested" in next(iter(diagnostics.values())) else "rhat"
    for key, title, pick, digits in ((rhat, "largest R-hat", max, 3), ("ess_bulk", "smallest bulk ESS", min, 0)):
        if values := [(value, name) for name, figures in diagnostics.items() if (value := figures[key]) is not None]:
            value, name = pick(values)
            text += f"\n  {title}{', nested' * (key == 'rhat_nested')}: {value:,.{digits}f} ({name})"
    return text


def _clusters(sizes: list[Any]) -> str:
    if isinstance(sizes[0], list):
        clusters, counts = zip(*map(without_strays, sizes), strict=True)
        apart = f"; strays that fit none: {_first(list(counts), 20)}" * any(counts)
        return f"clusters in each slice: {_first([*map(len, clusters)], 20)}{apart}"
    sizes, strays = without_strays(sizes)
    shown = _first(sizes, 10) + f"; strays that fit none: {strays:,}" * bool(strays)
    return f"{len(sizes)} clusters, of sizes {shown}" if len(sizes) > 1 else f"1 cluster, of size {shown}"


def _first(numbers: list[Any], most: int) -> str:
    return ", ".join(map(str, numbers[:most])) + (", ..." if len(numbers) > most else "")
