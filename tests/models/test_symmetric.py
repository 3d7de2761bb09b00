from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from tests.exact import ENGINES, assert_fit_matches, assert_sweeps_on_meta
from tests.reference.grouped import enumerate_symmetric
from torchpart.models.symmetric.gibbs import SymmetricGibbs
from torchpart.priors.locations import KINDS, LocationPrior

GROUP = np.array([0, 1, 2, 0])
Y = np.array([[-1.3, 0.4], [0.6, np.nan], [1.7, -0.9], [-0.2, 1.5]])
MODEL = tp.SHDP(
    location_variance=0.8,
    location_concentration=tp.Gamma(2, 1.5),
    concentration=tp.Gamma(2, 2),
    top_concentration=tp.Gamma(3, 2),
    max_clusters=2,
    kernel=tp.Gaussian(mean=0, mean_precision=0.5, degrees_of_freedom=5, scale=2.5),
)


@cache
def case(prior):
    model = replace(MODEL, location_prior=prior)
    return model, tp.GroupedData.from_arrays(Y, GROUP), *enumerate_symmetric(model, Y, GROUP)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("prior", KINDS)
def test_both_partitions_have_their_exact_posterior(prior, engine, monkeypatch):
    monkeypatch.setattr("torchpart.models.symmetric.gibbs.ROWS_FOR_A_REALLOCATION", len(Y))
    assert_fit_matches(*case(prior), engine=engine)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_locations_shift_where_most_slots_have_no_weight(engine):
    model, data = replace(MODEL, max_clusters=30, top_concentration=0.2), tp.GroupedData.from_arrays(Y, GROUP)
    fit = tp.fit(model, data, engine=engine, chains=20, warmup=10, draws=10, seed=0, progress=False, device="cpu")
    assert fit.acceptance(20)["acceptance"]["shift_locations"] > 0.5


@pytest.mark.thorough
def test_they_have_it_when_the_locations_shift_many_times_in_a_sweep(monkeypatch):
    shift = SymmetricGibbs.shift_locations

    def often(self, given, *rest):
        for _ in range(6):
            given = shift(self, given, *rest)
        return given

    monkeypatch.setattr(SymmetricGibbs, "shift_locations", often)
    monkeypatch.setattr("torchpart.models.symmetric.gibbs.SHIFT_EVERY", 1)
    assert_fit_matches(*case("ordered"))


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ENGINES)
def test_they_have_it_when_the_locations_jump_many_times_in_every_sweep(engine, monkeypatch):
    jump, moved = SymmetricGibbs.jump, []

    def often(self, given, rng):
        before = given.state.locations
        for _ in range(4):
            given = jump(self, given, rng)
        moved.append((given.state.locations != before).double().mean())
        return given

    monkeypatch.setattr(SymmetricGibbs, "jump", often)
    monkeypatch.setattr("torchpart.models.symmetric.gibbs.JUMP_EVERY", 1)
    assert_fit_matches(*case("ordered"), engine=engine, warmup=40, adaptation=0)
    assert torch.stack(moved).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize("engine", ENGINES)
def test_they_have_it_in_long_runs(prior, engine):
    assert_fit_matches(*case(prior), engine=engine, chains=500, warmup=200, draws=2000, seed=1)


def test_the_ordered_priors_normaliser_for_four_groups():
    omega = torch.tensor([0.3, 2.0], dtype=torch.float64)
    found = LocationPrior("ordered", 4, 1.0, omega.device).log_normaliser(omega.log()).exp()
    torch.testing.assert_close(found, omega * (omega + 2) * (omega**2 + omega + 3))


@pytest.mark.parametrize("prior", KINDS)
def test_a_sweep_runs_on_the_meta_device(prior):
    assert_sweeps_on_meta(replace(MODEL, location_prior=prior), tp.GroupedData.from_arrays(Y, GROUP))


@pytest.mark.thorough
def test_the_results_state_the_order_and_find_the_outlier_in_any_units(tmp_path):
    table = tp.simulate("shdp_outlier", scale=3)
    table.loc[149, "y1"] = 9
    table["y2"] = (1000 - 50 * table["y1"]).mask(table.index % 10 == 3)
    data = tp.GroupedData.from_frame(table.iloc[::-1], "group", ["y1", "y2"], group_order=list("CGMS"))
    tp.fit(tp.SHDP(), data, chains=4, warmup=300, draws=500, seed=0, progress=False, out=tmp_path)
    fit = tp.load(tmp_path)
    findings = fit.table("findings")
    assert findings["statement"].tolist() == ["{C} < {G, M} < {S}", "{S} < {G, M} < {C}"]
    posterior = fit.table("group_partitions").groupby("response")["probability"]
    np.testing.assert_allclose(posterior.sum(), 1)
    np.testing.assert_allclose(findings["entropy"], posterior.agg(lambda p: -p @ np.log2(p)))
    estimates = fit.table("locations")["estimate"].to_numpy().reshape(2, 4)
    np.testing.assert_allclose([estimates[0], (1000 - estimates[1]) / 50], [[0, 1, 1, 2]] * 2, atol=0.2)
    assert fit.table("outliers")["row"].tolist() == [len(table) - 149] * 2
    grid = pd.DataFrame({"y1": np.linspace(-10, 12, 221), "y2": np.linspace(400, 1500, 221)})
    mass = fit.density(grid).groupby(["response", "group"])["density"].sum()
    np.testing.assert_allclose(mass, np.repeat([10, 0.2], 4), rtol=0.01)
    assert fit.labels("groups").shape == (4, 500, 2, 4)
    assert list(pd.read_csv(tmp_path / "groups.csv"))[:4] == ["group", "response", "cluster", "probability"]


@pytest.mark.thorough
def test_thirty_groups_fall_into_their_runs():
    group = np.arange(30).repeat(20)
    data = tp.GroupedData.from_arrays(np.random.default_rng(0).normal(3 * (group // 10)), group)
    fit = tp.fit(tp.SHDP(), data, chains=4, warmup=200, draws=200, seed=0, progress=False)
    assert tp.adjusted_rand_index(fit.partition("groups")["cluster"], np.arange(30) // 10) == 1


@pytest.mark.parametrize(
    ("model", "group", "message"),
    [
        (tp.SHDP(kernel=tp.Gaussian(mean=1)), GROUP, "must be 0 for shdp"),
        (tp.SHDP(kernel="poisson"), GROUP, "needs the gaussian kernel"),
        (tp.SHDP(location_variance=[1, 2, 3]), GROUP, "model.location_variance must be one number, or a list of 2"),
        (tp.SHDP(), None, "the data need `group`"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(model, group, message):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(model, tp.GroupedData.from_arrays(Y, group))
