"""What a fit says of its items is so."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from torchpart.models.temporal.forecast import draw_forecasts
from torchpart.results.estimate import Sample
from torchpart.results.summary import stray_counts

SHORT = {"chains": 2, "warmup": 200, "draws": 100, "seed": 0, "progress": False}


def panel_frame(values):
    times, units = values.shape
    return pd.DataFrame(
        {"time": np.arange(times).repeat(units), "unit": np.tile(range(units), times), "y": values.ravel()}
    )


def panel(values):
    return tp.PanelData.from_frame(panel_frame(values), "unit", "time", ["y"])


def paths(kind, rng, times=8, units=60):
    """Their values, and their clusters."""
    clusters, noise = np.arange(units) % 3, rng.normal(size=(times, units))
    levels = 40 + 10 * clusters
    trends = np.arange(times)[:, None] * 3 * clusters
    values = {"levels": levels + noise, "walks": levels + noise.cumsum(0), "trends": levels + trends + noise.cumsum(0)}
    return values[kind], clusters


@pytest.mark.parametrize("kind", ["levels", "walks", "trends"])
def test_forecasts_are_nearly_the_best_and_their_intervals_hold(kind):
    """The best has an error of 1."""
    rng, errors, held = np.random.default_rng(0), [], []
    for seed in range(20):
        values, clusters = map(torch.from_numpy, paths(kind, rng))
        drawn = draw_forecasts(values[:-1], clusters.expand(7, -1), values[-2].expand(400, -1), tp.Rng(seed))
        errors.append((drawn.mean(0) - values[-1]).square().mean())
        held.append(((drawn < values[-1]).double().mean(0) - 0.5).abs() < 0.475)
    assert torch.stack(errors).mean().sqrt() < 1.15 and 0.92 < torch.stack(held).double().mean() < 0.99


@pytest.mark.thorough
@pytest.mark.parametrize("kernel", ["hierarchical_normal", "gaussian"])
def test_a_panels_forecast_follows_each_unit_and_a_wild_cell_erases_no_cluster(kernel):
    values, clusters = paths("levels", np.random.default_rng(1), times=5, units=30)
    values[1, 4] = 99999
    fit = tp.fit(tp.TRPM(kernel=kernel), panel(values[:-1]), **SHORT)
    assert ((fit.table("forecast")["estimate"] - values[-1]) ** 2).mean() < 3
    by_time = fit.partition("units").groupby("time")["cluster"]
    assert min(tp.adjusted_rand_index(found, clusters) for _, found in by_time) > 0.85


def test_items_without_values_make_no_cluster_of_their_own():
    draws = torch.tensor([[0, 0, 1, 1, 2, 2]] * 6 + [[0, 0, 1, 1, 1, 1]] * 2 + [[0, 0, 1, 1, 0, 0]])
    has_values = torch.tensor([True] * 4 + [False] * 2)
    assert Sample(draws[None]).within_clusters_of(has_values, draws[0]).tolist() == [1, 1, 0, 0, 0, 0]


@pytest.mark.thorough
def test_a_weighted_ddp_does_not_take_the_times_for_clusters():
    values, clusters = paths("levels", np.random.default_rng(2), times=3, units=45)
    found = tp.fit(tp.WeightedDDP(), panel(values), **SHORT).partition("observations")
    assert tp.adjusted_rand_index(found["cluster"], clusters[found["unit"]]) > 0.9


@pytest.mark.thorough
def test_a_view_without_clusters_shows_no_dependence():
    rng = np.random.default_rng(3)
    views = {"noise": rng.normal(size=(100, 3)), "two": rng.normal(8 * (np.arange(100) % 2))[:, None]}
    table = tp.fit(tp.THDP(), tp.MultiViewData.from_arrays(views), **SHORT).table("dependence").set_index("measure")
    assert abs(table.loc["telescopic_dependence", "estimate"]) < 0.1


def test_strays_are_told_from_clusters():
    assert stray_counts([[300, 290, 6, 3, 1], [5, 3, 1], [1] * 80]) == [4, 0, 0]
    values = np.r_[np.random.default_rng(4).normal(9 * (np.arange(200) % 2)), 500]
    fit = tp.fit(tp.FiSAN(), tp.GroupedData.from_arrays(values, np.zeros(201, int)), seed=0, restarts=4, progress=False)
    assert fit.summary()["strays"]["observations"] == 1
    assert "2 clusters, of sizes 100, 100; strays that fit none: 1" in str(fit.summary())
    assert "2 clusters, of 100 and 100, but for 1 that fit none" in fit.report()
