"""Outside columns by class, who moves, credible balls, and how much is owed to the prior."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchpart as tp
from torchpart.cli import main
from torchpart.inference.sensitivity import _variants
from torchpart.models.summaries.slices import _has_left
from torchpart.results.misplacement import class_means, log_odds

RUN = {"engine": "tensor", "chains": 2, "warmup": 30, "draws": 50, "restarts": 2, "seed": 0, "progress": False}
RUN |= {"weigh_modes": False}  # which is long to compile


def misplaced(items, seed):
    """Three classes that `age` predicts. A fifth of the items are placed at random."""
    rng = np.random.default_rng(seed)
    age = rng.normal(40, 10, items)
    logits = np.c_[0 * age, -4 + 0.1 * age, 2 - 0.05 * age]
    truth = (rng.random((items, 1)) > special.softmax(logits, 1).cumsum(1)).sum(1)
    placed = np.where(rng.random(items) < 0.2, rng.integers(3, size=items), truth)
    return map(torch.from_numpy, (placed, truth, age, rng.normal(3.0 * truth)))


def test_a_class_mean_is_unbiased_and_its_interval_holds_it():
    held = []
    for seed in range(100):
        placed, truth, _, income = misplaced(300, seed)
        found = class_means(placed, truth[None], torch.arange(300), income)
        held += ((found["lower"] < torch.tensor([0, 3, 6])) & (torch.tensor([0, 3, 6]) < found["upper"])).tolist()
    assert 0.91 < np.mean(held) < 0.985


def test_an_items_repeated_rows_do_not_narrow_the_interval():
    placed, truth, _, income = misplaced(300, 0)
    once = class_means(placed, truth[None], torch.arange(300), income)
    thrice = class_means(placed, truth[None], torch.arange(300).repeat(3), income.repeat(3))
    torch.testing.assert_close(once, thrice)


def test_the_log_odds_are_unbiased():
    placed, truth, age, _ = misplaced(20_000, 0)
    found = log_odds(placed, truth[None], 3, age[:, None])
    errors = (found["estimate"] - torch.tensor([[-4, 0.1], [2, -0.05]])) / (found["upper"] - found["lower"]) * 3.92
    assert errors.abs().max() < 3.5 and (found["upper"] - found["lower"])[:, 1].max() < 0.015


@pytest.mark.parametrize("method", ["cavi", "gibbs"])
def test_a_fit_allows_for_its_misplaced_rows(method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(2000) % 3, "age": rng.normal(size=2000), "sex": ["f", "m"] * 1000})
    second = rng.random(2000) < special.expit(1.5 * table["age"] - 0.8)
    table = table.assign(x=rng.normal(3.0 * second), income=rng.normal(3.0 * second))
    data = tp.GroupedData.from_frame(table, "site", ["x"])
    fit = tp.fit(tp.FSAN(atoms=2, atom_concentration=1), data, method=method, **RUN | {"warmup": 200, "thin": 4})
    found = fit.profile(table).set_index(["variable", "level", "cluster"]).sort_index()
    gaps = found.loc["income", ["mean", "estimate"]].diff().iloc[1]
    assert gaps["mean"] < 2.75 < gaps["estimate"] < 3.25
    assert len(found.loc["site"]) == 6  # a group's id is a category
    terms = fit.membership(table[["age", "sex"]]).set_index("term")
    assert terms.index.tolist() == ["intercept", "age", "sex=m"] and (terms["cluster"] == 2).all()
    np.testing.assert_allclose(terms["estimate"], [-0.8, 1.5, 0], atol=0.4)


def test_the_id_that_was_joined_on_is_not_described(data):
    fit = tp.fit(tp.FiSAN(), data, **RUN)
    groups = fit.partition("groups")[["group"]].assign(size=lambda table: np.arange(len(table)) % 4)
    assert set(fit.profile(groups, "groups")["variable"]) == {"size"}
    assert set(fit.membership(groups, "groups")["term"]) == {"intercept", "size"}
    with pytest.raises(tp.InputError, match="0 terms"):
        fit.membership(groups.assign(size=1), "groups")


def test_a_unit_has_left_if_more_of_its_companions_are_elsewhere():
    before, after = torch.randint(4, (2, 50, 9), generator=torch.Generator().manual_seed(0))
    found = _has_left(before, after)
    for draw, unit in np.ndindex(50, 9):
        companions = (before[draw] == before[draw, unit]) & (torch.arange(9) != unit)
        counts = after[draw, companions].bincount(minlength=4)
        assert found[draw, unit] == (counts[after[draw, unit]] < counts.max())


def test_a_mover_is_found_in_a_panel_that_is_fitted_as_rows():
    values = np.random.default_rng(0).normal(12.0 * (np.arange(30) % 2)[:, None], 1, (30, 4))
    values[0, 2:] += 12
    fit = tp.fit(tp.GriffithsMilneDDP(), tp.PanelData.from_arrays(values), **RUN | {"warmup": 200})
    chances = fit.table("moves")["probability"].to_numpy().reshape(3, 30)
    assert chances[1, 0] > 0.9 and np.median(chances) < 0.1


def test_a_credible_ball_prints_the_items_that_its_bounds_move():
    table = pd.DataFrame({"name": list("abcdefg"), "y": [0, 0.3, 0.5, 2.6, 5, 5.2, 5.4]})
    fit = tp.fit(tp.MFM(), tp.GroupedData.from_frame(table, values=["y"], unit="name"), **RUN)
    ball = fit.credible_ball("observations")
    radius, *_ = ball
    assert list(ball.table) == ["name", "cluster", "upper", "lower", "horizontal"]
    assert 0 < len(ball.table) < 7 and all(name in str(ball).split() for name in ball.table["name"])
    assert f"radius {radius:.3g}" in str(ball) and "horizontal" in str(ball).splitlines()[1]


def test_partitions_are_compared_by_their_ids(table):
    fits = [tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(rows, "group"), **RUN) for rows in (table, table[::-1])]
    assert (tp.compare_partitions(fits, "groups") == 1).all(axis=None)
    with pytest.raises(tp.InputError, match="same items"):
        tp.compare_partitions([fits[0], tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(table[1:], "group"), **RUN)])


def test_each_variant_moves_one_setting(data):
    model = tp.fit(tp.FiSAN(), data, **RUN).model
    found = {(name, factor): (value, tp.FiSAN.from_table(keys)) for name, factor, value, keys in _variants(model)}
    assert {name for name, _ in found} == {"atom_concentration", "group_concentration", "kernel.scale"}
    assert found["group_concentration", 4] == (
        4,
        model.from_table(vars(model) | {"group_concentration": tp.Gamma(1, 0.25)}),
    )
    np.testing.assert_allclose(found["kernel.scale", 0.25][1].kernel.scale, np.array(model.kernel.scale) / 4)


def test_sensitivity_from_the_command_line(data, tmp_path, capsys):
    tp.fit(tp.FSAN(), data, out=tmp_path, report=False, refine=False, **RUN)
    assert main(["sensitivity", str(tmp_path), "--quiet"]) == 0
    header, *lines = capsys.readouterr().out.splitlines()
    assert "adjusted_rand" in header and len(lines) == 12


def parted(rows=40):
    second = np.arange(rows) % 3 == 0
    values = np.random.default_rng(0).normal(20 * second[:, None], size=(rows, 3))
    return pd.DataFrame(values, columns=["w1", "w2", "w3"]).assign(id=np.arange(rows) + 100, second=second)


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def pooled(table, **roles):
    return tp.fit(tp.MFM(), tp.GroupedData.from_frame(table, values=["w1"], **roles), **RUN)


def test_outside_rows_are_never_matched_to_the_wrong_items():
    table = parted()
    plain, mixed, named = map(pooled, (table, shuffled(table), table.set_index("id")))
    cases = [(plain, shuffled(table)), (mixed, table), (named, shuffled(table)[["id", "second"]])]
    cases += [(plain, shuffled(table.assign(row=table.index + 1))[["row", "second"]]), (plain, table[5:30])]
    for fit, frame in cases:
        found = fit.profile(frame).query("variable == 'second'")
        assert found["mean"].tolist() == [0, 1] and found[["lower", "upper"]].stack().between(0, 1).all()
    with pytest.raises(tp.InputError, match="in one way by position"):
        plain.profile(shuffled(table)[["second"]])
    assert tp.compare_partitions([named, pooled(shuffled(table).set_index("id"))]).iloc[0, 1] == 1
    with pytest.raises(tp.InputError, match="same items"):
        tp.compare_partitions([plain, mixed])


@pytest.mark.thorough
def test_slices_are_compared_by_name():
    table = parted().assign(w2=lambda table: table["w2"][::-1].to_numpy() * (np.arange(40) < 20))
    fits = [
        tp.fit(tp.THDP(), tp.MultiViewData.from_frame(table, values=v), **RUN) for v in (["w1", "w2"], ["w2", "w1"])
    ]
    assert tp.compare_partitions(fits).iloc[0, 1] > 0.8


def test_a_wide_panel_that_was_fitted_as_rows_takes_wide_tables():
    table = parted()
    fit = tp.fit(tp.GriffithsMilneDDP(), tp.PanelData.from_frame(table, "id", values=["w1", "w2", "w3"]), **RUN)
    assert set(fit.profile(table)["variable"]) == {"second"} and len(fit.predict(table.head(2))) == 6
    assert fit.impute(table.head(2).assign(w2=[np.nan, 0]))[["id", "time"]].to_numpy().tolist() == [[100, "w2"]]


def test_numbers_that_stand_for_categories_are_not_averaged():
    table = pd.DataFrame({"code": [0, 10, 40, 40, 40, 40, np.nan] * 6})
    fit = tp.fit(tp.MFM(kernel="categorical"), tp.GroupedData.from_frame(table), **RUN)
    assert set(fit.table("imputed")["category"]) == set(fit.impute(table)["category"]) == {40}
    assert fit.predictive_check(20)["variable"].tolist() == ["code=40", "code=0"]
