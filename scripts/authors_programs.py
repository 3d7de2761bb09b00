"""The authors' own programs on the studies' data sets, to find why some of their figures differ from ours.

They are the R packages hdp (GitHub repository alessandrocolombi/hdp) and drpm (gpage2990/drpm).
"""

import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import measure
import numpy as np
import pandas as pd
import reproduce_hmfm
import reproduce_trpm
import torch
from study import Row, Study, clusters, config, converged, fit

import torchpart as tp
from torchpart.data.scenarios.grouped import Hmfm2, Hmfm3
from torchpart.results.estimate import Sample

HDP = """
given <- commandArgs(TRUE)
table <- read.csv(given[1])
set.seed(as.integer(given[3]))
y <- table$y1
groups <- unname(split(y, table$group))
found <- hdp::HDPMarginalSampler(Niter = 5000, Nburnin = 5000, d = length(groups), n_j = lengths(groups),
    data_list = groups, priorMean = mean(y), priorA = 2, priorB = 1, priorLambda = 1 / diff(range(y))^2,
    a_gamma = 1, b_gamma = 0.1, a_alpha = 1, b_alpha = 1, alpha_init = 1, gamma_init = 1, UpdateConc = TRUE,
    precompute_Stirling = TRUE)
write.table(found$Partition[seq(5, 5000, 5), ], given[2], row.names = FALSE, col.names = FALSE)
cat("", 0)
"""
TRPM = """
given <- commandArgs(TRUE)
y <- with(read.csv(given[1]), tapply(y1, list(unit, time), identity))
set.seed(as.integer(given[3]))
bounds <- as.numeric(given[4:6])
found <- drpm::drpm_fit(y, M = 1, eta1_0 = TRUE, phi1_0 = TRUE, modelPriors = c(0, 100, bounds, 1),
    draws = 10000, burn = 5000, thin = 5)
write.table(t(apply(found$Si, 3, t)), given[2], row.names = FALSE, col.names = FALSE)
cat("", 0)
"""


def drawn_by(package: str, program: str, table: pd.DataFrame, seed: int, *arguments: float) -> torch.Tensor:
    """The labels [draw, row of the table] of one chain."""
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(path := Path(scratch, "table.csv"), index=False)
        if measure.peer(package, program, path, out := Path(scratch, "labels.txt"), seed, *arguments) is None:
            raise SystemExit(1)
        return torch.from_numpy(np.loadtxt(out).astype(int))


def their_hdp(seed: int, experiment: int, rows: int) -> Iterator[Row]:
    scenario = Hmfm2(rows_per_group=rows // 2, seed=seed) if experiment == 2 else Hmfm3(third_mean=3, seed=seed)
    table = scenario.table()
    labels, truth = drawn_by("hdp", HDP, table, seed).numpy(), table["true_cluster"].to_numpy()
    similarity = np.mean([draw[:, None] == draw for draw in labels], 0)
    yield {
        "ARI, best cut": tp.adjusted_rand_index(truth, reproduce_hmfm.best_cut(similarity)),
        "CCE": reproduce_hmfm.co_clustering_error(similarity, truth),
        "clusters": np.mean([len(set(draw)) for draw in labels]),
    }


def hdp_experiments(study: Study) -> None:
    tables = [
        study.replicate("authors_hdp", their_hdp, 50, experiment=[experiment], rows=rows)
        for experiment, rows in ((2, (50, 100, 200)), (3, [450]))
    ]
    study.show("The authors' HDP: experiments 2 and 3 of the HMFM paper", pd.concat(tables), ["experiment", "rows"])


if __name__ == "__main__":
    Study(__doc__, (hdp_experiments,)).run()
