"""Runs that earlier releases saved. Add to `tests/saved/`; never regenerate what is there."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchpart as tp

RUNS = sorted((Path(__file__).parents[1] / "saved").glob("*/*"))


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_an_old_run_opens_whole(run, tmp_path):
    fit, summary = tp.load(run), json.loads((run / "summary.json").read_text())
    assert fit.summary() | summary == fit.summary()
    for file in run.glob("*.csv"):
        saved = pd.read_csv(file)
        table = fit.partition(file.stem) if file.stem in summary["clusters"] else fit.table(file.stem)
        # A sampled fit's tables are drawn again, and random streams may change between releases of NumPy.
        exact = [name for name in saved if not ("draws" in summary and name in ("estimate", "lower", "upper"))]
        pd.testing.assert_frame_equal(table[exact], saved[exact], check_dtype=False)
    assert tp.read_config(run / "config.toml").model == fit.model
    if "draws" in summary:
        longer = tp.resume(shutil.copytree(run, tmp_path / "run"), summary["draws"] + 2, progress=False)
        assert torch.equal(longer.trace("log_likelihood")[:, :-2], fit.trace("log_likelihood"))
