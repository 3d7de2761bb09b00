"""Time and memory against rows, groups, dimension and chains, on simulated data like Spotify's.

Writes scaling.csv and scaling.png. With --whole-fits, runs CAVI and SVI at their defaults, from file to results; above
two million rows, SVI alone. With --short-runs, finds the samplers' peak memory on a large table.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import torchpart as tp
from scripts.benchmarks import measure

BASE = {"rows": 20_000, "groups": 200, "dimension": 3, "chains": 4}
AXES = {"rows": (5_000, 20_000, 55_000), "groups": (20, 200, 2_000), "dimension": (1, 3, 10), "chains": (1, 4, 16)}
STEPS = 200
MOST_CAVI_ROWS = 2_000_000


def write_problem(folder: Path, **shape: Any) -> pd.DataFrame:
    table = tp.simulate("spotify_like", **shape)
    table.to_csv(folder / "table.csv", index=False, float_format="%.6g")
    (folder / "fit.toml").write_text('data = { path = "table.csv", group = "group" }\nmodel.name = "fisan"\n')
    return table


def scikit_learn(table: pd.DataFrame) -> float:
    """Milliseconds for one iteration of a plain Dirichlet process mixture with as many atoms, its start left out."""
    from sklearn.mixture import BayesianGaussianMixture

    seconds = []
    for iterations in (1, 11):
        mixture = BayesianGaussianMixture(n_components=25, max_iter=iterations, tol=0, init_params="random_from_data")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            started = time.perf_counter()
            mixture.fit(table.filter(regex=r"^y\d").to_numpy())
        seconds.append(time.perf_counter() - started)
    return 100 * (seconds[1] - seconds[0])


def steps(folder: Path, chains: int, **shape: int) -> list[dict[str, Any]]:
    """The clusters overlap, so that no pass can skip an atom. A time is for one restart's or chain's step."""
    table, config = write_problem(folder, separation=2, **shape), folder / "fit.toml"
    common = ["inference.seed=1", "model.atoms=25", "model.max_group_clusters=20"]
    keys = measure.sampling("cavi", restarts=chains, max_iterations=STEPS, tolerance=0)
    cavi = measure.fit(config, *common, *keys, "inference.refine=false")
    gibbs = measure.fit(config, *common, *measure.sampling(engine="tensor", chains=chains, warmup=0, draws=STEPS))
    return [
        {"method": "cavi", "ms": 1000 * cavi["seconds"]["inference"] / cavi["iterations"], "mib": cavi["peak_mib"]},
        {"method": "gibbs", "ms": 1000 * gibbs["seconds"]["inference"] / STEPS / chains, "mib": gibbs["peak_mib"]},
        {"method": "scikit-learn", "ms": scikit_learn(table)},
    ]


def whole_fits(folder: Path, rows: int, separation: float) -> list[dict[str, Any]]:
    groups, found = 1500 if rows == 160_000 else rows // 200, []
    truth = write_problem(folder, rows=rows, groups=groups, separation=separation)["true_cluster"]
    for method in ("cavi", "svi") if rows <= MOST_CAVI_ROWS else ("svi",):
        started = time.perf_counter()
        keys = ("inference.seed=1", f"inference.method={method}")
        summary = measure.fit(folder / "fit.toml", *keys, out=(out := folder / f"{method}-{rows}"), report=True)
        figures = {"seconds": time.perf_counter() - started, "mib": summary["peak_mib"]}
        rand = tp.rand_index(truth, pd.read_csv(out / "observations.csv")["cluster"])
        found.append({"method": method, "groups": groups, **figures, "elbo": summary["elbo"] / rows, "rand": rand})
        print(rows, found[-1], summary["seconds"], flush=True)
    return found


def short_runs(folder: Path, rows: int) -> None:
    """So short a run has not converged, but it keeps as many draws as a default one does on a million rows."""
    write_problem(folder, rows=rows, groups=rows // 200)
    for model in ("fisan", "hdp"):
        started, keys = time.perf_counter(), measure.sampling(seed=1, chains=8, warmup=20, draws=25)
        summary = measure.fit(folder / "fit.toml", f"model.name={model}", *keys, report=True)
        seconds = time.perf_counter() - started
        print(f"{model}, {summary['engine']} engine: {seconds:.0f} s, {summary['peak_mib']:.0f} MiB", *summary["notes"])


def plot(results: pd.DataFrame, measures: dict[str, str], file: Path) -> None:
    panels = results.groupby("axis", sort=False)
    figure = Figure(figsize=(1 + 3 * len(panels), 6), layout="constrained")
    for column, (axis, panel) in zip(figure.subplots(2, len(panels), squeeze=False).T, panels, strict=True):
        for ax, (key, title) in zip(column, measures.items(), strict=True):
            for method, line in panel.groupby("method"):
                ax.loglog(line["size"], line[key], "o-", label=method)
            ax.set(xlabel=axis, ylabel=title)
            ax.set_xticks(sizes := panel["size"].unique(), [f"{size:,}" for size in sizes])
            ax.set_xticks([], minor=True)
    figure.axes[0].legend()
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    parser.add_argument("--whole-fits", type=int, nargs="+", metavar="ROWS", help="such as 160000 1000000 10000000")
    parser.add_argument("--short-runs", type=int, metavar="ROWS", help="such as 1000000")
    parser.add_argument("--separation", type=float, default=8, help="of the clusters in the whole fits")
    arguments, found = parser.parse_args(), []
    measure.print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.short_runs:
            return short_runs(Path(scratch), arguments.short_runs)
        if not arguments.whole_fits:
            steps(Path(scratch), **BASE | {"rows": min(AXES["rows"])})  # compiles
        for axis, sizes in ({"rows": arguments.whole_fits} if arguments.whole_fits else AXES).items():
            for size in sizes:
                if arguments.whole_fits:
                    rows = whole_fits(Path(scratch), size, arguments.separation)
                else:
                    rows = steps(Path(scratch), **BASE | {axis: size})
                found += [{"axis": axis, "size": size, **row} for row in rows]
    results = pd.DataFrame(found)
    print(results.to_string(index=False))
    arguments.out.mkdir(parents=True, exist_ok=True)
    results.to_csv(arguments.out / "scaling.csv", index=False)
    of_time = {"seconds": "seconds"} if arguments.whole_fits else {"ms": "ms for one step of one chain"}
    plot(results, of_time | {"mib": "peak MiB"}, arguments.out / "scaling.png")


if __name__ == "__main__":
    main()
