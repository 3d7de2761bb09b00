import pandas as pd
import pytest
import torch

import torchpart as tp
from torchpart.inference import options

RUN = {"method": "gibbs", "chains": 2, "warmup": 20, "seed": 0, "progress": False}


@pytest.mark.parametrize("run", [{"restarts": 4, "seed": 0, "progress": False}, RUN | {"draws": 10}])
def test_an_unset_truncation_is_raised_up_to_its_cap(run, monkeypatch, tmp_path):
    monkeypatch.setattr(tp.FiSAN, "_default_sizes", (20, 1))
    data = tp.GroupedData.from_frame(tp.simulate("spotify_like", groups=6), "group")
    fit = tp.fit(tp.FiSAN(max_group_clusters=1), data, out=tmp_path, **run)
    summary, again = fit.summary(), tp.read_config(tmp_path / "config.toml")
    assert (fit.model.atoms, fit.model.max_group_clusters) == (4, 1) and len(summary["notes"]) == 2
    assert any("Raise model.atoms" in warning for warning in summary["warnings"])
    refit = tp.fit(again.model, again.data, progress=False, **again.inference)
    assert torch.equal(refit.labels("observations"), fit.labels("observations"))


def test_a_large_table_keeps_fewer_draws_further_apart(data, monkeypatch):
    monkeypatch.setattr(options, "MOST_LABELS", 50 * 8 * (240 + 6))
    resolved = options.Options(method="gibbs").resolve(tp.FiSAN()._resolve(data), data)
    assert (resolved.draws, resolved.thin) == (50, 20)


@pytest.mark.parametrize(
    "model",
    [tp.FiSAN(), tp.HMFM(), tp.HDP(), tp.SHDP(), tp.THDP(), tp.UniqueAtom(), tp.TRPM()],
    ids=lambda own: own.name,
)
def test_units_and_offsets_do_not_change_the_clustering(model):
    table, found = tp.simulate("trpm_1", units=12, times=3), []
    for own in (table, table.assign(y1=1e6 + 1024 * table["y1"])):
        grouped = model._data_type is tp.GroupedData
        data = (
            tp.GroupedData.from_frame(own, "time", ["y1"]) if grouped else tp.PanelData.from_frame(own, "unit", "time")
        )
        fit = tp.fit(model, data, **RUN | {"draws": 10, "method": None, "restarts": 2})
        found.append(fit.partition(list(fit.summary()["clusters"])[-1])["cluster"])
    pd.testing.assert_series_equal(*found)


def test_a_fit_is_kept_where_a_wider_one_would_not_fit_in_memory(data, monkeypatch):
    def refuse_wider(chains, *_):
        if chains.partitions["observations"].limit > 1:
            raise tp.InputError("too large")

    monkeypatch.setattr(tp.FiSAN, "_default_sizes", (20, 1))
    monkeypatch.setattr("torchpart.inference.sampling.check_memory", refuse_wider)
    assert "not the memory to raise model.atoms" in tp.fit(tp.FiSAN(), data, draws=5, **RUN).summary()["notes"][0]


@pytest.mark.parametrize("spoil", ["ties", "a typing error"])
def test_the_defaults_withstand(spoil):
    table = tp.simulate("spotify_like", groups=10, dimension=2, clusters=3)
    if spoil == "ties":
        table[["y1", "y2"]] = (table[["y1", "y2"]] / 1.5).round()
    else:
        table.loc[0, "y1"] = 1e5
    fit = tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(table, "group"), seed=0, progress=False)
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], table["true_cluster"]) > 0.98
