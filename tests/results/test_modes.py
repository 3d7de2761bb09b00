import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchpart as tp
from tests.results.test_estimate import noisy_draws
from torchpart.inference.weighing import stacking_weights
from torchpart.models.grouped.hmfm_gibbs import HmfmGibbs
from torchpart.results.modes import agreement, doubts, modes_visited, overlapping


def chains_of(*seeds, items, noise):
    """Chains with the same seed share a mode, and nothing else."""
    pools = {seed: iter(noisy_draws(seed, items, 200 * len(seeds), 1, noise).reshape(-1, 200, items)) for seed in seeds}
    return torch.from_numpy(np.stack([next(pools[seed]) for seed in seeds]))[:, :, None]


@pytest.mark.parametrize("items", [12, 1000])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_chains_in_another_mode_are_named(items, noise):
    assert agreement(chains_of(0, 0, 0, 0, 0, items=items, noise=noise)).mode.tolist() == [0] * 5
    found = agreement(chains_of(1, 0, 0, 2, 0, 1, items=items, noise=noise))
    assert found.mode.tolist() == [1, 0, 0, 2, 0, 1] and (found.between > found.within).all()
    assert "(counting from 0: 0, 3, 5)" in next(doubts({"groups": [0, 3, 5]}, 6))


def test_chains_that_all_move_between_modes_agree():
    draws = noisy_draws(0, 30, 1200, 3, 0.05).reshape(4, 300, 1, 30)
    assert not agreement(torch.from_numpy(draws)).mode.any()


@pytest.mark.parametrize("repeats", [1, 5, 20])
def test_a_draw_that_is_repeated_counts_once_for_the_similarities(repeats):
    labels = torch.from_numpy(np.random.default_rng(0).integers(3, size=(16, 180 // repeats, 1, 30)))
    found = agreement(labels.repeat_interleave(repeats, 1))
    assert found.effective_draws == pytest.approx(16 * 180 / repeats, rel=0.1)


def test_chains_whose_ranges_of_a_quantity_do_not_meet_are_apart():
    draws = torch.from_numpy(np.random.default_rng(0).normal([[0], [2], [9]], size=(3, 200)))
    assert overlapping([draws]).tolist() == [[True, True, False], [True, True, False], [False, False, True]]


def test_stacking_maximises_the_score_of_the_points_left_out():
    points = np.random.default_rng(0).normal(np.where(np.arange(2000) < 500, 0, 3))
    densities = stats.norm.pdf(points[:, None], [0, 3])
    best = optimize.minimize_scalar(lambda w: -np.log(densities @ [w, 1 - w]).sum(), bounds=(0, 1)).x
    shares = torch.tensor([0.875, 0.125], dtype=torch.float64)
    assert stacking_weights(torch.from_numpy(densities).log(), shares)[0] == pytest.approx(best, abs=0.005)
    assert stacking_weights(torch.zeros(50, 2, dtype=torch.float64), shares).tolist() == pytest.approx([0.875, 0.125])


def test_a_draw_is_in_its_own_mode_whichever_its_chain_is_mostly_in():
    first, second = chains_of(0, 1, items=40, noise=0.1)[:, :, 0]
    labels = torch.stack([first, torch.cat([first[:150], second[150:]]), first.flip(0)])
    visits = modes_visited(labels, lag=3)
    assert torch.equal(visits != visits[0, 0], (torch.arange(3)[:, None] == 1) & (torch.arange(200) >= 150))
    assert not modes_visited(torch.from_numpy(noisy_draws(0, 30, 1200, 3, 0.05).reshape(4, 300, 30)), lag=3).any()


BLOBS = np.repeat([0, 1, 2], [40, 30, 30])


@pytest.fixture(scope="module")
def stuck():
    """Three far blobs, and room for two clusters. Four chains join the first two, and two chains the last two."""
    centres = np.array([[0, 0], [60, 0], [60, 30]])
    data = tp.GroupedData.from_arrays(np.random.default_rng(0).normal(centres[BLOBS]), np.zeros(100, int))
    labels = torch.from_numpy(np.stack([BLOBS > 1] * 4 + [BLOBS > 0] * 2)).long()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchpart.models.grouped.hmfm_gibbs.starting_labels", lambda *given: labels[: given[2]])
        patch.setattr(HmfmGibbs, "split_merge", lambda self, state, *_: state)
        model = tp.MFM(max_components=2, kernel=tp.Gaussian(scale=1))
        return tp.fit(
            model, data, engine="tensor", chains=6, warmup=0, draws=120, seed=0, weigh_modes=False, progress=False
        )


def test_separate_modes_are_reported_apart_and_the_estimate_is_what_most_chains_agree_on(stuck):
    summary = stuck.summary()
    assert not summary["converged"] and [mode["chains"] for mode in summary["modes"]] == [[0, 1, 2, 3], [4, 5]]
    assert sum(mode["weight"] for mode in summary["modes"]) == pytest.approx(1)
    assert summary["modes"][1]["weight"] > 0.5 and "probability" not in summary["modes"][1]
    assert "probabilities are unknown" in " ".join(summary["warnings"]) and "modes: 2" in str(summary)
    whole = stuck.partition("observations")
    assert whole["cluster"].equals(stuck.mode(0).partition("observations")["cluster"])
    assert whole["probability"].min() == pytest.approx(4 / 6) and whole["probability"].max() == pytest.approx(1)
    assert np.asarray(stuck.similarity("observations"))[40, [0, 99]] == pytest.approx([4 / 6, 2 / 6])
    for fit, truth in ((stuck.mode(0), BLOBS > 1), (stuck.mode(1), BLOBS > 0)):
        found = fit.partition("observations")
        assert tp.adjusted_rand_index(found["cluster"], truth) == 1 and found["probability"].min() > 0.95
    assert all(f"This is mode {index}" in repr(stuck.mode(index)) for index in (0, 1))
    assert stuck.mode(1).labels("observations").shape == (2, 120, 100)
    with pytest.raises(tp.InputError, match="index"):
        stuck.mode(2)


def test_predictions_are_stacked(stuck):
    points = np.array([[0, 0], [60, 0], [60, 30]])
    weights = [mode["weight"] for mode in stuck.summary()["modes"]]
    mixed = sum(weight * stuck.mode(index).density(points)["density"] for index, weight in enumerate(weights))
    np.testing.assert_allclose(stuck.density(points)["density"], mixed, rtol=0.1)


def test_modes_are_saved_and_have_a_section_of_the_report(stuck, tmp_path):
    stuck.save(tmp_path)
    loaded, page = tp.load(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert loaded.summary() == stuck.summary() and "<h2>Modes</h2>" in page and "Mode 1. Its share" in page
    pd.testing.assert_frame_equal(loaded.mode(1).partition("observations"), stuck.mode(1).partition("observations"))
