"""What the reproduction scripts share: replicates that are saved as they go, and their tables and box plots."""

import argparse
import json
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchpart as tp
from scripts.benchmarks import measure
from torchpart.backends.compiling import Compiling

Row = dict[str, Any]
CHAINS, QUICK_REPLICATES, QUICK_MINUTES = 4, 2, 5
REPLICATES_OF_ONE = 10
"""Where a paper has one data set."""
SHORT_RUN: Row = {"warmup": 100, "draws": 250}
"""About a quarter of the default, and enough for the verdict on most of the simulated tables."""


class Study:
    """Each part of a study has cases, and each case has replicates, whose seeds are 0, 1, ...

    A finished replicate is a line of the part's file in the output folder, so a script goes on where it stopped.
    """

    def __init__(self, description: str | None, parts: Iterable[Callable[["Study"], None]], **tables: str) -> None:
        """`tables` has a flag for each file of real data."""
        parser, self.parts = argparse.ArgumentParser(description=description), {part.__name__: part for part in parts}
        parser.add_argument("--full", action="store_true", help="the paper's replicates, or an hour's worth of a part")
        parser.add_argument("--replicates", type=int, help=f"in place of the paper's, or of {QUICK_REPLICATES}")
        parser.add_argument("--minutes", type=float, help="of CPU time for each part, over all runs; 0 only reports")
        parser.add_argument("--only", nargs="+", choices=list(self.parts), help="the parts to run")
        parser.add_argument("--out", type=Path, default=Path("runs/reproductions"), help="for figures and tables")
        for flag, table in tables.items():
            parser.add_argument(f"--{flag}", type=Path, help=f"{table}, for an application; see docs/data.md")
        self.arguments = arguments = parser.parse_args()
        self.minutes = (60 if arguments.full else QUICK_MINUTES) if arguments.minutes is None else arguments.minutes
        self.out: Path = arguments.out
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", tp.TorchpartWarning)

    def run(self) -> None:
        for name in self.arguments.only or self.parts:
            self.parts[name](self)

    def replicate(
        self, name: str, work: Callable[..., Iterable[Row]], replicates: int, **levels: Sequence[Any]
    ) -> pd.DataFrame:
        """The rows of `work(seed, **case)` for every combination of the `levels`, with their cases and seeds.

        Each case gets one replicate. Then the next goes to the case that has had the least time, until all have their
        `replicates` or the minutes are spent. So a costly case does not hold back the cheap ones.
        """
        cases = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame().to_dict("records")
        wanted = self.arguments.replicates or (replicates if self.arguments.full else min(replicates, QUICK_REPLICATES))
        path = self.out / f"{name}.jsonl"
        saved = _whole_lines(path)
        by_case = [(case, [line for line in saved if line["case"] == case]) for case in cases]
        while self.minutes and (unfinished := [pair for pair in by_case if len(pair[1]) < wanted]):
            case, lines = min(unfinished, key=lambda pair: _seconds(pair[1]))
            if lines and sum(_seconds(done) for _, done in by_case) >= 60 * self.minutes:
                break
            began = _cpu_seconds()
            rows = list(work(len(lines), **{str(key): level for key, level in case.items()}))
            lines.append({"case": case, "seed": len(lines), "seconds": round(_cpu_seconds() - began, 2), "rows": rows})
            with path.open("a", encoding="utf-8") as file:
                print(json.dumps(lines[-1], default=lambda number: number.item()), file=file)
        every = [line for _, lines in by_case for line in lines]
        print(
            f"\n{name}: {len(every)} of {replicates * len(cases)} replicates, in {_seconds(every) / 60:.0f} CPU minutes"
        )
        return pd.DataFrame([line["case"] | {"seed": line["seed"]} | row for line in every for row in line["rows"]])

    def show(self, title: str, rows: Iterable[Row] | pd.DataFrame, by: list[str], digits: int = 3) -> None:
        """Each other column's mean over the rows of a cell, with its standard error."""

        def estimate(values: pd.Series) -> str:
            error = f" ({values.std() / values.count() ** 0.5:.{digits}f})" if values.count() > 1 else ""
            return "" if values.isna().all() else f"{values.mean():.{digits}f}{error}"

        if (table := pd.DataFrame(rows).drop(columns="seed", errors="ignore")).empty:
            return
        numbers = table.drop(columns=by).infer_objects().select_dtypes(["number", "bool"]).astype(float)
        cells = pd.concat([table[by], numbers], axis=1).groupby(by, sort=False)
        summary = cells.agg(estimate).assign(replicates=cells.size())
        summary.to_csv(self.out / f"{title.split(':')[0].replace(' ', '_').replace(',', '')}.csv")
        print(f"\n{title}\n{summary.to_string()}", flush=True)

    def boxes(self, name: str, table: pd.DataFrame, along: str, colour: str, scores: Sequence[str]) -> None:
        """A panel for each of the `scores`, with a box for each level of the columns `along` and `colour`."""
        if table.empty:
            return
        places, kinds = list(table[along].unique()), list(table[colour].unique())
        figure = Figure(figsize=(max(4.5 * len(scores), 1.8 * len(kinds)), 3.6), layout="constrained")
        width = 0.8 / len(kinds)
        for ax, score in zip(figure.subplots(1, len(scores), squeeze=False)[0], scores, strict=True):
            for at, kind in enumerate(kinds):
                of_kind = table[table[colour] == kind]
                values = [of_kind[of_kind[along] == place][score].dropna() for place in places]
                positions, line = np.arange(len(places)) - 0.4 + (at + 0.5) * width, {"color": f"C{at}"}
                style = dict.fromkeys(("boxprops", "medianprops", "whiskerprops", "capprops"), line)
                style["flierprops"] = {"marker": ".", "markeredgecolor": f"C{at}"}
                ax.boxplot(values, positions=positions, widths=0.8 * width, label=str(kind), **style)
            ax.set_xticks(range(len(places)), map(str, places))
            ax.set(xlabel=along, ylabel=score)
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(kinds), frameon=False)
        self.save(name, figure)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=80)


def _whole_lines(path: Path) -> list[Row]:
    """A last line that an interruption cut short is dropped from the file."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    if (whole := text[: text.rfind("\n") + 1]) != text:
        path.write_text(whole, encoding="utf-8")
    return [json.loads(line) for line in whole.splitlines()]


def _cpu_seconds() -> float:
    """Of this process and of those that it has run."""
    return sum(os.times()[:4])


def _seconds(lines: Iterable[Row]) -> float:
    return sum(line["seconds"] for line in lines)


def fit(model: tp.Model, data: Any, seed: int, method: str = "gibbs", **inference: Any) -> tp.Fit:
    """A sampler first makes a short run. If that fails the verdict, it begins again with the default length.

    The two share any `max_seconds`, and the second is made only if it would have more of them.
    """
    keys: Row = {"method": method, "chains": CHAINS, "seed": seed, "progress": False, **inference}
    if method != "gibbs":
        return tp.fit(model, data, **keys)
    with (compiling := Compiling(lambda: None)).listening():
        short = tp.fit(model, data, **SHORT_RUN | keys)
    spent, limit = short.summary()["seconds"]["total"] - compiling.seconds, inference.get("max_seconds")
    if short.summary()["converged"] or (limit and 2 * spent > limit):
        return short
    keys["max_seconds"] = limit and limit - spent
    return tp.fit(model, data, **keys)


def config(name: str, *overrides: str) -> tp.Config:
    return tp.read_config(measure.CONFIGS / f"{name}.toml", overrides)


def clusters(found: tp.Fit, name: str, loss: str = "vi") -> np.ndarray:
    """The point estimate, [slice, item]."""
    return found.partition(name, loss)["cluster"].to_numpy().reshape(-1, found.labels(name).shape[-1])


def converged(*fits: tp.Fit) -> Row:
    return {"converged": np.mean([found.summary()["converged"] for found in fits])}
