"""Time the HMFM on the shot put data, beside GDFMM, and the s-HDP."""

import argparse
import tempfile
import warnings
from pathlib import Path

import torchpart as tp
from scripts.benchmarks import measure

PEER = """
suppressMessages(library(tidyverse))
table <- read.csv(commandArgs(TRUE)[1])
marks <- with(table, tibble(ID = factor(athlete), j = factor(season), y = mark_centred, start = 1L, x = factor(woman)))
data <- GDFMM::input_handle(marks, intercept = FALSE)
start <- kmeans(unlist(lapply(seq_len(data$d), function(j) data$mean_ji[j, data$N_ji[j, ] > 0])), 12)
options <- GDFMM::set_options(partition = start$cluster - 1, Mstar0 = 8, Lambda0 = 25, mu0 = 0, sigma0 = 10, k0 = 0.016,
    nu0 = 4, gamma0 = rep(0.000277, data$d), beta0 = -2, Sigma0 = diag(1), IncludeCovariates = TRUE, UpdateBeta = TRUE,
    alpha_gamma = 13.89, beta_gamma = 2007.78, alpha_lambda = 208.33, beta_lambda = 8.33,
    init_mean_cluster = c(start$centers, rep(0, 8)), init_var_cluster = rep(1, 20))
seconds <- function(n) system.time(GDFMM::ConditionalSampler(data[1:11], n, n, 1, 1, option = options))[["elapsed"]]
cost <- (seconds(1100) - seconds(100)) / 2
cat("", cost)
"""
SYMMETRIC = measure.CONFIGS / "shdp_factor.toml"


def shot_put(path: Path) -> None:
    config, data = measure.CONFIGS / "shot_put.toml", f"data.path={path.resolve()}"
    measure.fit(config, data, *measure.sampling(chains=2, warmup=10, draws=5))  # compiles
    with tempfile.TemporaryDirectory() as scratch:
        run = measure.fit(config, data, out=Path(scratch, "run"))
        fit = tp.load(Path(scratch, "run"))
    cost = 1000 * run["seconds"]["inference"] / (16 * 4000)
    print(f"{fit}\n{cost:.2f} ms a chain-sweep")
    measure.compare("GDFMM", measure.peer("GDFMM", PEER, path), cost, "a sweep")
    print(fit.diagnostics().filter(regex="log_likelihood|coefficients", axis=0).round(2))
    print("each chain's mean log likelihood:", fit.trace("log_likelihood").mean(1).round().tolist())
    atoms = fit.table("atoms").pivot(index=["cluster", "size"], columns="parameter", values="estimate")
    sizes = fit.table("cluster_sizes").pivot(index="cluster", columns="season", values="size")
    print(atoms.round(2).join(sizes.rename(columns=int).sort_index(axis=1)).sort_values(atoms.columns[0]).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shot-put", type=Path, help="shot_put.csv; see docs/data.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)

    measure.print_machine()
    if arguments.shot_put:
        shot_put(arguments.shot_put)
    measure.fit(SYMMETRIC, *measure.sampling(engine="tensor", chains=2, warmup=5, draws=5))
    run = measure.fit(SYMMETRIC, *measure.sampling(engine="tensor", chains=64, warmup=1000, draws=1000))
    cost = 1000 * run["seconds"]["inference"] / (64 * 2000)
    print(f"s-HDP: {cost:.3f} ms a chain-sweep at 64 chains; converged: {run['converged']}")


if __name__ == "__main__":
    main()
