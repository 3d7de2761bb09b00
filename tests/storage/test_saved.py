"""Runs that earlier releases saved. Add to `tests/saved/`; never regenerate what is there."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchpart as tp
from torchpart.data.archive import read_archive

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("*/*"))
RUNS = [run for run in SAVED if (run / "summary.json").exists()]
INTERRUPTED = [run for run in SAVED if run not in RUNS]


@pytest.mark.thorough
@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_an_old_run_opens_whole(run, tmp_path):
    fit, summary = tp.load(run), json.loads((run / "summary.json").read_text())
    assert fit.summary() | summary == fit.summary()
    for file in run.glob("*.csv"):
        saved = pd.read_csv(file)
        table = fit.partition(file.stem) if file.stem in summary["clusters"] else fit.table(file.stem)
        # A sampled fit's tables are drawn again, and random streams may change between releases of NumPy.
        # So are the atoms behind rounded values, whose variances the first release overstated.
        is_drawn = "draws" in summary or (file.stem == "atoms" and getattr(fit.model.kernel, "resolution", None))
        exact = [name for name in saved if not (is_drawn and name in ("estimate", "lower", "upper"))]
        pd.testing.assert_frame_equal(table[exact], saved[exact], check_dtype=False)
        if is_drawn and "lower" in saved:  # a few draws span only part of the posterior, so allow for several spans
            shift, span = (table["estimate"] - saved["estimate"]).abs(), saved["upper"] - saved["lower"]
            # The first release gave one component's variance where a cluster has several.
            is_corrected = saved["parameter"].str.contains("variance") if file.stem == "atoms" else False
            assert ((shift > 5 * span + 1e-9) <= is_corrected).all(), file.name
    for name, array in read_archive(run / "arrays.npz")[1].items():
        kind, _, key = name.partition("/")
        if kind in ("labels", "trace"):
            torch.testing.assert_close(getattr(fit, kind)(key), torch.from_numpy(array), rtol=0, atol=0, equal_nan=True)
    assert tp.read_config(run / "config.toml").model == fit.model
    if "elbo" in summary:
        assert fit.summary()["family"] == fit.to_pyro().family == summary.get("family", "mean_field")
    if "draws" in summary:
        longer = tp.resume(shutil.copytree(run, tmp_path / "run"), summary["draws"] + 2, progress=False)
        assert torch.equal(longer.trace("log_likelihood")[:, :-2], fit.trace("log_likelihood"))


@pytest.mark.thorough
@pytest.mark.parametrize("run", INTERRUPTED, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_an_old_interrupted_run_goes_on_from_its_draws(run, tmp_path):
    fit = tp.resume(shutil.copytree(run, tmp_path / "run"), progress=False)
    earlier = [read_archive(file)[1]["trace/log_likelihood"] for file in sorted(run.glob("checkpoint/draws-*"))]
    earlier, trace = torch.cat(list(map(torch.from_numpy, earlier)), 1), fit.trace("log_likelihood")
    assert 0 < earlier.shape[1] < trace.shape[1] == tp.read_config(run / "config.toml").inference["draws"]
    assert torch.equal(trace[:, : earlier.shape[1]], earlier) and trace.isfinite().all()
