"""What the reproduction scripts share: their two settings, and tables of means with Monte Carlo errors."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import measure
import numpy as np
import pandas as pd

import torchpart as tp


class Study:
    """Quick runs have a few replicates, each of 2 short chains. Full ones have the paper's, each of 4 long chains."""

    def __init__(
        self, description: str | None, parts: Mapping[str, Callable[["Study"], None]], table: str | None = None
    ) -> None:
        parser, self.parts = argparse.ArgumentParser(description=description), parts
        parser.add_argument("--full", action="store_true", help="the paper's replicates and long chains; takes hours")
        parser.add_argument("--replicates", type=int, help="in place of either setting's")
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts), help="the parts to run")
        parser.add_argument("--out", type=Path, default=Path("runs/reproductions"), help="for figures and tables")
        if table:
            parser.add_argument("--data", type=Path, help=f"{table}, for the application; see docs/data.md")
        self.arguments = parser.parse_args()
        self.full, self.out = self.arguments.full, self.arguments.out
        self.data: Any = getattr(self.arguments, "data", None)
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore", tp.TorchpartWarning)

    def run(self) -> None:
        for name in self.arguments.only:
            self.parts[name](self)

    def seeds(self, quick: int, full: int) -> range:
        return range(self.arguments.replicates or (full if self.full else quick))

    def fit(self, model: Any, data: Any, seed: int, method: str = "gibbs", longer: int = 1) -> tp.Fit:
        run: dict[str, Any] = (
            {"chains": 4, "warmup": 2000, "draws": 2000} if self.full else {"chains": 2, "warmup": 200, "draws": 300}
        )
        run |= {"warmup": run["warmup"] * longer, "thin": longer, "engine": "tensor" if method == "gibbs" else "auto"}
        return tp.fit(model, data, method=method, family="mean_field", seed=seed, progress=False, **run)

    def config(self, name: str, *overrides: str) -> tp.Config:
        return tp.read_config(measure.CONFIGS / f"{name}.toml", overrides)

    def show(
        self, title: str, rows: Iterable[dict[str, Any]] | pd.DataFrame, by: list[str], digits: int = 3
    ) -> pd.DataFrame:
        """Each other column's mean and standard error over the replicates, which are also saved one by one."""

        def estimate(values: pd.Series) -> str:
            error = f" ({values.std() / values.count() ** 0.5:.{digits}f})" if values.count() > 1 else ""
            return "" if values.isna().all() else f"{values.mean():.{digits}f}{error}"

        table = pd.DataFrame(rows)
        table.to_csv(self.out / f"{title.split(':')[0].replace(' ', '_').replace(',', '')}.csv", index=False)
        cells = table.astype(dict.fromkeys(table.columns.drop(by), float)).groupby(by, sort=False)
        print(f"\n{title}\n{cells.agg(estimate).assign(replicates=cells.size()).to_string()}", flush=True)
        return table


def clusters(fit: tp.Fit, name: str, loss: str = "vi") -> np.ndarray:
    """The point estimate, [slice, item]."""
    return fit.partition(name, loss)["cluster"].to_numpy().reshape(-1, fit.labels(name).shape[-1])


def converged(fit: tp.Fit) -> dict[str, bool]:
    return {"converged": fit.summary()["converged"]}
