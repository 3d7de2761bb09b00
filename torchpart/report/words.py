"""The finding and the verdict, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpart.results.diagnostics import MAX_RHAT, MAX_RHAT_OF_SHORT_CHAINS, MIN_ESS
from torchpart.results.finalists import LEAST_AGREEMENT, compared, least_indices
from torchpart.results.summary import without_strays

if TYPE_CHECKING:
    from torchpart.fits.fit import Fit

SURE = 0.9


def findings(fit: Fit) -> Iterator[str]:
    summary, tables = fit.summary(), fit._tables
    for row in tables["findings"].head(10).itertuples() if "findings" in tables else ():
        statement = str(row.statement)
        statement = statement if len(statement) < 300 else f"{statement.count('} < {') + 1} distinct locations"
        chance = row.statement_probability
        yield f"For {row.response}, the groups most likely stand as {statement} (probability {chance:.2f})."
    for name, partition in fit._partitions.items():
        if name == "groups" and "findings" in tables:
            continue
        sizes, items = summary["cluster_sizes"][name], len(partition.items)
        sure = float((fit._estimate(name).probability >= SURE).double().mean())
        if partition.slices is None:
            sizes, strays = without_strays(sizes)
            shape = _count([len(sizes)]) + _sizes(sizes) + f", but for {strays:,} that fit none" * bool(strays)
        else:
            by_slice, counts = zip(*map(without_strays, sizes), strict=True)
            shape = f"{_count([*map(len, by_slice)])}, for each {partition.slices.columns[0]} ({len(sizes):,} in all)"
            shape += f", but for up to {max(counts):,} that fit none" * any(counts)
        yield f"The {items:,} {name} fall into {shape}. {sure:.0%} are placed with a probability of {SURE} or more."
    if "rand_indices" in tables and (count := round(len(tables["rand_indices"]) ** 0.5)) > 1:
        alike = np.diagonal(tables["rand_indices"]["adjusted_rand"].to_numpy().reshape(count, -1), 1).mean()
        how = "hardly change" if alike > 0.9 else "are alike" if alike > 0.5 else "differ widely"
        between = tables["rand_indices"].columns[0]
        yield f"From one {between} to the next the clusters {how}: the adjusted Rand index is {alike:.2f} on average."


def _count(counts: list[int]) -> str:
    least, most = min(counts), max(counts)
    return f"{least} to {most} clusters" if least < most else f"{least} cluster{'s' * (least > 1)}"


def _sizes(sizes: list[int]) -> str:
    if len(sizes) > 6:
        return f", the largest of {sizes[0]:,} and the smallest of {sizes[-1]:,}"
    return f", of {', '.join(f'{size:,}' for size in sizes[:-1])} and {sizes[-1]:,}" if len(sizes) > 1 else ""


def verdict(summary: dict[str, Any]) -> str:
    if "elbo" in summary:
        if not summary["converged"]:
            return "The fit has not converged. Do not rely on it yet."
        return f"{_of_finalists(summary.get('finalists', []))} Its intervals are approximate, and mostly too narrow."
    if len(modes := summary.get("modes", ())) > 1:
        return (
            f"The chains have not converged: they stay in {len(modes)} separate modes. The clusters here are those of "
            "mode 0, which is one of several answers that the data allow."
        )
    if not summary["converged"]:
        return "The chains have not converged. Treat the clusters as provisional, and do not rely on the intervals yet."
    where = "" if summary.get("dispersed_starts", True) else " near the variational fit that they began at"
    limits = f"R-hat is at most {MAX_RHAT}"
    if "rhat_nested" in summary["diagnostics"]["log_likelihood"]:
        limits = f"nested R-hat is within its limit, every plain one is at most {MAX_RHAT_OF_SHORT_CHAINS}"
    steady = " Quantities that hardly ever change are not held to those limits." * bool(summary.get("nearly_constant"))
    return (
        f"The {summary['chains']:,} chains converged{where}: they agree on the partitions, every {limits}, and the "
        f"draws are worth at least {MIN_ESS} independent ones.{steady}"
    )


def _of_finalists(finalists: list[dict[str, Any]]) -> str:
    if len(finalists) < 2:
        return "The fit converged: its ELBO stopped rising. It is variational, so it may be a local optimum."
    if min(least_indices(finalists).values()) < LEAST_AGREEMENT:
        return "The ELBO stopped rising, but this variational fit is only the best of several unlike answers."
    best = len(compared(finalists))
    return f"The variational fit converged: its ELBO stopped rising, and the {best} best finalists agree."
