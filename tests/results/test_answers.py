"""What a fit says about clusters and values, against what is known of them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from tests.exact import vague_kernel
from torchpart.kernels.normal_wishart import NormalWishart
from torchpart.models.bound import bind
from torchpart.moves.sampler import Phase, Workload
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.results.estimate import matching

SHORT = {"chains": 2, "warmup": 60, "draws": 100, "seed": 0, "progress": False}


def one_group(values):
    return tp.GroupedData.from_arrays(values, np.zeros(len(values), int))


def first_cluster(fit):
    """Its mean and variance, in the first slice."""
    return fit.table("atoms").query("cluster == 1")["estimate"].iloc[:2].tolist()


def test_a_cluster_of_several_components_has_the_moments_of_their_mixture():
    rng, labels = np.random.default_rng(0), torch.arange(3).repeat_interleave(torch.tensor([6000, 3000, 1000]))
    values = rng.normal(np.array([[0, 0], [3, -2], [50, 50]])[labels], 1 + labels[:, None].numpy())
    family = (
        bind(tp.MFM(), one_group(values))
        .resolved()
        .model.kernel.checked_family(one_group(values).variables, torch.device("cpu"))
    )
    assert isinstance(family, NormalWishart)

    def moments(rows):
        return np.concatenate([rows.mean(0), np.cov(rows.T, ddof=0)[np.triu_indices(2)]])

    parts = torch.from_numpy(np.stack([moments(values[labels == part]) for part in range(3)]))
    whole = matching(labels[None], (labels == 2).long(), 3, Rng(0)).pooled(parts[None], family.between)[0]
    np.testing.assert_allclose(whole, [moments(values[:9000]), moments(values[9000:])], rtol=0.03)


@pytest.mark.thorough
def test_a_skewed_cluster_is_described_whole():
    values = np.random.default_rng(0).gamma(6, size=600)
    fit = tp.fit(tp.MFM(kernel=vague_kernel(data := one_group(values))), data, **SHORT)
    found = fit.partition("observations", max_clusters=1)
    assert fit.summary()["clusters"] == {"observations": 1} and found["probability"].mean() > 0.99
    assert first_cluster(fit) == pytest.approx([values.mean(), values.var()], rel=0.05)
    assert fit.table("weights")["estimate"][0] > 0.98
    assert fit.predict(pd.DataFrame({"y1": [3.0, 9.0]}))["cluster_1"].min() > 0.97
    assert fit.summary()["cluster_components"]["observations"][0] > 1
    assert "made of several components: cluster 1" in fit.summary()["notes"][-1]
    assert fit.partition("observations", "binder", cost=0.2)["cluster"].max() > 1


ROUNDED = np.random.default_rng(0).normal(3, 0.6, 1000).round()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "data", "method"),
    [
        (tp.MFM(), one_group(ROUNDED), "gibbs"),
        (tp.FiSAN(atoms=1), one_group(ROUNDED), "gibbs"),
        (tp.FiSAN(atoms=1), one_group(ROUNDED), "cavi"),
        (tp.THDP(max_clusters=1), tp.MultiViewData.from_arrays({"a": ROUNDED, "b": ROUNDED}), "gibbs"),
        (tp.StaticCRP(kernel="gaussian", max_clusters=1), tp.PanelData.from_arrays(np.c_[ROUNDED, ROUNDED]), "gibbs"),
    ],
    ids=["mfm", "fisan", "cavi", "thdp", "static_crp"],
)
def test_rounding_is_taken_out_of_variances_and_densities(model, data, method):
    fit = tp.fit(
        model,
        data,
        method=method,
        restarts=1,
        engine="tensor",
        **SHORT | {"warmup": 200 if model.name == "mfm" else 20, "draws": 30},
    )
    assert first_cluster(fit)[1] == pytest.approx(ROUNDED.var() - 1 / 12, abs=0.02)  # Sheppard's correction
    grid = np.linspace(-3, 9, 241)
    density = fit.density(np.tile(grid[:, None], len(data.variables.names)))["density"][: len(grid)]
    assert density.sum() * 0.05 == pytest.approx(1, abs=0.01)


@pytest.mark.thorough
def test_rounding_that_a_typed_scale_leaves_off_is_noted_and_compare_warns():
    kernels = {"rounded": tp.Gaussian(), "typed": tp.Gaussian(scale=1), "exact": tp.Gaussian(scale=1, resolution=0)}
    run = SHORT | {"warmup": 5, "draws": 5}
    fits = {name: tp.fit(tp.MFM(kernel=kernel), one_group(ROUNDED[:100]), **run) for name, kernel in kernels.items()}
    assert ["look rounded" in " ".join(fit.summary()["notes"]) for fit in fits.values()] == [False, True, False]
    with pytest.warns(tp.TorchpartWarning, match="unlike likelihoods"):
        tp.compare(fits, draws=100)


def test_float32_gives_way_where_it_cannot_hold_the_log_densities(data):
    truth = np.arange(200) % 2
    counts = one_group(np.random.default_rng(0).poisson(1e8 + 8e4 * truth))
    fit = tp.fit(tp.FiSAN(kernel="poisson"), counts, dtype="float32", restarts=4, seed=0, progress=False)
    assert tp.adjusted_rand_index(fit.partition("observations")["cluster"], truth) == 1
    assert "in float64" in fit.summary()["notes"][0] and not bind(tp.FiSAN(), data).resolved().needs_float64()


@pytest.mark.parametrize("model", [tp.MFM(), tp.HDP(), tp.FiSAN(), tp.NDP()], ids=lambda model: model.name)
def test_a_scored_point_has_the_probability_of_its_step(model):
    """No law on the steps beats their frequencies, but the density at the drawn values would."""
    data, rng = one_group(ROUNDED), Rng(0)
    sampler = bind(model, data).resolved().sampler("tensor", CPU)
    state = sampler.start(4, rng)
    for sweep in range(12):
        state = sampler.sweep(state, rng, Phase(sweep, workload=Workload(is_scored=sweep == 11)))
    counts = np.unique(ROUNDED, return_counts=True)[1]
    saturated = (counts * np.log(counts / counts.sum())).sum()
    totals = sampler.observe(state)[1].sum(1)
    assert (totals < saturated + 1).all() and totals.max() > saturated - 40
