"""Whether a variational fit's finalists agree, and samplers that start from them."""

import json

import numpy as np
import pytest
import torch

import torchpart as tp
from torchpart.inference import sampling
from torchpart.results.modes import partners

QUICK = {"seed": 0, "progress": False}
SHORT = {"method": "gibbs", "engine": "tensor", "warmup": 0, "draws": 6, **QUICK}


@pytest.fixture(scope="module")
def clear(data):
    return tp.fit(tp.FiSAN(), data, **QUICK)


@pytest.fixture(scope="module")
def ambiguous():
    """Three equally unlike kinds of group, with room for two clusters: any two kinds may be joined."""
    group = np.repeat(np.arange(12), 20)
    y = np.tile(np.linspace(-1, 1, 20), 12) + 20 * (group % 3)
    model = tp.FSAN(atoms=3, group_components=2, kernel=tp.Gaussian(mean_precision=1e-4, scale=1))
    return tp.fit(model, tp.GroupedData.from_arrays(y, group), finalists=8, **QUICK)


def test_finalists_that_agree_raise_no_doubt(clear):
    summary = clear.summary()
    assert len(summary["finalists"]) == 4 and summary["finalists"][0]["elbo"] == summary["elbo"]
    for finalist in summary["finalists"]:
        assert finalist["adjusted_rand_index"] == {"groups": 1, "observations": 1} and finalist["near_best"]
    assert not summary["warnings"] and clear.placed_alike("groups")["placed_alike"].all()
    assert "4 best finalists agree" in clear.report()


def test_finalists_that_disagree_say_so(ambiguous, tmp_path):
    summary, groups = ambiguous.summary(), ambiguous.placed_alike("groups")
    elbos = [finalist["elbo"] for finalist in summary["finalists"]]
    assert elbos == sorted(elbos, reverse=True) and elbos[0] - elbos[-1] < 0.1
    (warning,) = [warning for warning in summary["warnings"] if "finalists" in warning]
    alike = groups[groups["placed_alike"]]
    assert "disagree on the groups" in warning and f"{len(alike)} of the 12 groups" in warning and "gibbs" in warning
    assert len(alike) in (0, 4, 8) and ambiguous.placed_alike("observations")["placed_alike"].all()
    is_sure = ambiguous.partition("groups")["probability"] > 0.9
    assert is_sure.tolist() == groups["placed_alike"].tolist()
    ambiguous.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["finalists"] == summary["finalists"]
    assert "the best of several unlike answers" in (tmp_path / "report.html").read_text()
    assert tp.load(tmp_path).table("placed_alike").equals(groups) and (tmp_path / "placed_alike.csv").exists()


@pytest.mark.parametrize("family", ["structured", "mean_field"])
def test_the_chances_of_some_items_are_entries_of_the_whole_table(family, table, monkeypatch):
    gappy = table.assign(y1=table["y1"].mask(table.index % 7 == 0)).sample(frac=1, random_state=0)
    data = tp.GroupedData.from_frame(gappy, "group", ["y1", "y2"])
    fit = tp.fit(tp.FiSAN(), data, family=family, restarts=1, refine=False, **QUICK)
    monkeypatch.setattr("torchpart.models.nested.approximation.block_elements", lambda device: 1000)
    rng = tp.Rng(0)
    for name in fit.partitions:
        whole = fit.probabilities(name)
        items = rng.uniform([len(whole)]).argsort()[::2]
        clusters = rng.integers(whole.shape[1], items.shape)
        found = fit.approximation.chances(name, items, fit.record.arrays[f"components/{name}"][clusters])
        torch.testing.assert_close(found, whole[items, clusters], rtol=1e-9, atol=0)


def test_items_are_placed_alike_whatever_the_labels():
    best, other = torch.tensor([0, 0, 0, 1, 1, 2]), torch.tensor([4, 4, 1, 1, 1, 4])
    assert (partners(best, other, 5) == other).tolist() == [True, True, False, True, True, False]


def test_finalists_cannot_outnumber_the_restarts(data):
    with pytest.raises(tp.InputError, match="cannot be more than restarts"):
        tp.fit(tp.FiSAN(), data, restarts=2, finalists=3)


def test_a_sampler_starts_at_the_fit_and_knows_it(clear, data):
    with pytest.warns(tp.TorchpartWarning, match="not at dispersed starts"):
        fit = tp.fit(tp.FiSAN(), data, start=clear, **SHORT)
    for first in fit.labels("observations")[:, 0]:
        assert tp.adjusted_rand_index(first, clear.labels("observations")[0, 0]) > 0.95
    assert (
        fit.summary()["dispersed_starts"] is False and tp.fit(tp.FiSAN(), data, **SHORT).summary()["dispersed_starts"]
    )


def test_chains_are_spread_over_finalists_that_disagree(ambiguous):
    fit = tp.fit(ambiguous.model, ambiguous.data, start=ambiguous, **SHORT)
    indices = [tp.adjusted_rand_index(first, ambiguous.labels("groups")[0, 0]) for first in fit.labels("groups")[:, 0]]
    assert indices == pytest.approx(
        [entry["adjusted_rand_index"]["groups"] for entry in ambiguous.summary()["finalists"]]
    )
    assert not fit.summary()["converged"]


def test_a_run_that_stops_before_its_first_sweep_keeps_its_start(clear, data, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling.Sampling, "run", interrupt)
        with pytest.raises(KeyboardInterrupt):
            tp.fit(tp.FiSAN(), data, start=clear, out=tmp_path, **SHORT)
    resumed, whole = tp.resume(tmp_path, progress=False), tp.fit(tp.FiSAN(), data, start=clear, **SHORT)
    assert torch.equal(resumed.labels("observations"), whole.labels("observations"))
    assert tp.resume(tmp_path, 8, progress=False).summary()["dispersed_starts"] is False


def test_a_model_without_a_variational_fit_says_that_it_has_no_use_for_a_start(clear, data):
    summary = tp.fit(tp.HDP(), data, start=clear, **SHORT).summary()
    assert summary["dispersed_starts"] and any("start was not used" in note for note in summary["notes"])


def test_compare_says_that_loo_is_not_corrected(clear):
    with pytest.warns(tp.TorchpartWarning, match="not corrected"):
        tp.compare([clear], draws=100)
