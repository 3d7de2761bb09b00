import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp


@pytest.fixture(scope="module")
def table():
    table = tp.simulate("fisan_univariate", rows_per_group=300).sample(frac=1, random_state=0)
    return table.assign(y1=1000 + 10 * table["y1"], group="site " + table["group"].astype(str))


@pytest.fixture(scope="module")
def fit(table):
    return tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(table, "group"), seed=0, progress=False)


def test_partitions_follow_the_table(fit, table):
    groups, rows = fit.partition("groups"), fit.partition("observations")
    assert groups["group"].tolist() == table["group"].unique().tolist()
    assert list(rows) == ["row", "group", "cluster", "probability", "index"] and rows["index"].tolist() == list(
        table.index
    )
    assert rows["row"].tolist() == list(range(1, 1801)) and rows["group"].tolist() == table["group"].tolist()
    assert tp.adjusted_rand_index(rows["cluster"], table["true_cluster"]) > 0.97
    assert rows["cluster"].value_counts().sort_index().is_monotonic_decreasing
    assert fit.labels("observations").shape == (1, 1, 1800)


def test_probabilities_back_the_partition(fit):
    rows, probabilities = fit.partition("observations"), fit.probabilities("observations")
    np.testing.assert_allclose(probabilities.amax(1), rows["probability"])
    assert (probabilities.argmax(1) + 1).tolist() == rows["cluster"].tolist()
    clusters = fit.partition("groups")["cluster"].to_numpy()
    np.testing.assert_allclose(fit.similarity("groups"), clusters == clusters[:, None], atol=1e-6)


def test_atoms_and_weights_are_in_the_datas_units(fit):
    atoms = fit.table("atoms").pivot(index="cluster", columns="parameter", values="estimate")
    np.testing.assert_allclose(sorted(atoms["mean[y1]"]), [950, 980, 1000, 1020, 1050], atol=1.5)
    np.testing.assert_allclose(atoms["variance[y1]"] ** 0.5, 6, atol=0.8)
    weights = fit.table("weights").pivot(index="group_cluster", columns="cluster", values="estimate")
    rows = fit.partition("observations").merge(fit.partition("groups"), on="group")
    np.testing.assert_allclose(weights, pd.crosstab(rows["cluster_y"], rows["cluster_x"], normalize="index"), atol=0.01)


def test_each_groups_density_is_near_the_truth(fit):
    grid = np.linspace(900, 1100, 401)
    density = fit.density(grid).pivot(index="y1", columns="group", values="density")
    np.testing.assert_allclose(density.sum() * 0.5, 1, atol=0.005)
    truth = np.exp(-(((grid - 1000) / 6) ** 2) / 2) / (6 * (2 * np.pi) ** 0.5)
    assert np.abs(density["site 3"] - truth).sum() * 0.5 < 0.1


def test_a_saved_run_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "run")
    loaded = tp.load(tmp_path / "run")
    assert loaded.model == fit.model and loaded.summary() == fit.summary()
    assert json.loads((tmp_path / "run/summary.json").read_text()) == fit.summary()
    assert torch.equal(loaded.trace("elbo"), fit.trace("elbo"))
    for read in (lambda f: f.partition("groups"), lambda f: f.table("atoms"), lambda f: f.density([990.0])):
        pd.testing.assert_frame_equal(read(loaded), read(fit))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "run/observations.csv"), fit.partition("observations"))


def test_a_saved_config_gives_the_same_result(table, tmp_path):
    first = tp.fit(tp.CAM(), tp.GroupedData.from_frame(table[:200], "group"), out=tmp_path, progress=False)
    config = tp.read_config(tmp_path / "config.toml")
    again = tp.fit(config.model, config.data, progress=False, **config.inference)
    assert again.summary()["elbo"] == first.summary()["elbo"]
    assert again.partition("observations").equals(first.partition("observations"))


def test_saving_overwrites_nothing_unasked(fit, tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(tp.InputError, match=r"already holds config\.toml"):
        fit.save(tmp_path)
    assert (tmp_path / "config.toml").read_text() == "mine"
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "config.toml").unlink()
    fit.save(tmp_path)
    with pytest.raises(tp.InputError, match="already holds a run"):
        fit.save(tmp_path)
    fit.save(tmp_path, force=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_damaged_and_newer_runs_are_named(fit, tmp_path, monkeypatch):
    fit.save(tmp_path)
    monkeypatch.setattr("torchpart.data.archive.FORMAT_VERSION", 0)
    with pytest.raises(tp.InputError, match="Upgrade"):
        tp.load(tmp_path)
    (tmp_path / "arrays.npz").write_bytes((tmp_path / "arrays.npz").read_bytes()[:500])
    with pytest.raises(tp.InputError, match=r"arrays\.npz is damaged"):
        tp.load(tmp_path)


@pytest.mark.parametrize("name", ["cluster", "row"])
def test_an_id_column_may_share_a_name_with_ours(table, name):
    data = tp.GroupedData.from_frame(table[:50].reset_index(drop=True).rename(columns={"group": name}), name)
    rows = tp.fit(tp.FiSAN(), data, restarts=1, refine=False, progress=False).partition("observations")
    assert list(rows) == ["row", f"{name}_", "cluster", "probability"] and rows[f"{name}_"].equals(data.frame[name])


def test_unknown_names_are_suggested(fit):
    for call in (fit.partition, fit.labels, fit.similarity, fit.probabilities):
        with pytest.raises(tp.InputError, match="Did you mean 'groups'"):
            call("group")
