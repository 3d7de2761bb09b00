"""Which columns are taken, which rows go together, and in what order the times come."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torchpart as tp

RNG = np.random.default_rng(0)
TRUTH = np.arange(40) % 2
FRAME = pd.DataFrame({"site": list("abcd") * 10, "x": RNG.normal(9 * TRUTH), "y": RNG.normal(-9 * TRUTH)})
DISTINCT = RNG.choice(5000, 40, replace=False)
QUICK = {"restarts": 2, "seed": 1, "progress": False}
SHORT = {"engine": "tensor", "chains": 2, "warmup": 5, "draws": 5, "seed": 1, "progress": False, "report": False}


@pytest.mark.parametrize(
    ("name", "cells", "is_id"),
    [
        *((name, DISTINCT // 500, True) for name in ("PatientID", "household_id", "id.mother", "Unnamed: 0", "zip")),
        *((name, DISTINCT, True) for name in ("caseid", "SEQN", "Subject No.", "respondent", "RecordNo")),
        *((name, DISTINCT, False) for name in ("cases", "paid", "lipid", "price index", "Width")),
        ("visitor", RNG.permutation(40) + 101, True),
        ("id", FRAME["x"], False),
    ],
)
def test_ids_are_not_values_and_a_note_says_which_are(name, cells, is_id):
    data = tp.GroupedData.from_frame(FRAME.assign(**{name: cells, "remark": "none"}), "site")
    assert data.variables.names == ["x", "y"] + [name] * (not is_id)
    assert data.notes[0].startswith("The values are x, y") and "remark (not numbers)" in data.notes[0]
    assert (f"{name} (ids)" in data.notes[0]) == is_id


def test_a_constant_column_changes_nothing(tmp_path):
    values = FRAME[["x", "y"]].assign(year=2020)[["x", "year", "y"]].to_numpy()
    data = tp.GroupedData.from_arrays(values, FRAME["site"], names=["x", "year", "y"])
    tp.fit(tp.FiSAN(), data, out=tmp_path, report=False, **QUICK)
    fit, plain = tp.load(tmp_path), tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(FRAME, "site"), **QUICK)
    assert fit.table("atoms").equals(plain.table("atoms")) and "left out: year" in str(fit.summary())
    assert fit.predict(values).equals(plain.predict(values[:, ::2]))
    views = tp.MultiViewData.from_frame(FRAME.assign(a=1, b="k"), {"first": ["x", "a"], "dull": ["b"], "last": ["y"]})
    assert [view.names for view in views.slice_variables] == [["x"], ["y"]] and views.names == ["first", "last"]
    panel = tp.PanelData.from_frame(FRAME.assign(t=np.arange(40) // 4, a=1), "site", "t", ["a", "x"])
    assert np.array_equal(torch.cat(panel.values)[:, 0], FRAME["x"])
    with pytest.raises(tp.InputError, match="constant"):
        tp.GroupedData.from_arrays(np.ones((3, 2)))


def test_pandas_inputs_are_matched_by_their_index():
    frame = FRAME.set_axis([f"s{at}" for at in range(40)])
    shuffled = frame.sample(frac=1, random_state=0)
    data = tp.GroupedData.from_arrays(frame["x"], shuffled["site"], covariates=shuffled[["y"]])
    assert data.frame[["group", "y1", "x1"]].to_numpy().tolist() == frame.to_numpy().tolist()
    views = tp.MultiViewData.from_arrays({"a": frame["x"], "b": shuffled["y"]})
    assert np.array_equal(torch.cat(views.values, 1), frame[["x", "y"]])
    panel = tp.PanelData.from_arrays(frame[["x", "y"]], coordinates=shuffled[["y"]])
    assert np.array_equal(panel.coordinates[:, 0], frame["y"])
    assert len(tp.GroupedData.from_arrays(frame["x"], FRAME["site"])) == 40
    with pytest.raises(tp.InputError, match="different indices"):
        tp.GroupedData.from_arrays(frame["x"][1:], frame["site"][:-1])


@pytest.mark.parametrize(
    "convert", [sparse.csr_matrix, sparse.coo_array, lambda dense: torch.tensor(dense).to_sparse()]
)
def test_a_sparse_matrix_is_read(convert):
    assert np.array_equal(tp.GroupedData.from_arrays(convert(np.eye(3))).variables.values, np.eye(3))


def test_values_make_each_column_a_view():
    assert tp.MultiViewData.from_frame(FRAME, values=["y", "x"]).names == ["y", "x"]


def test_missing_values_leave_ids_alone():
    frame = pd.DataFrame({"site": [99, 99, 1], "y": [99, 2, 3]})
    data = tp.GroupedData.from_frame(frame, "site", missing_values=[99])
    assert data.group_ids == [99, 1] and data.variables.values[:, 0].isnan().tolist() == [True, False, False]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_ids_that_look_the_same_are_one_and_those_that_differ_in_case_are_warned_of(dtype):
    sites = pd.Series(["Le Pré", "Le\xa0Pré", "Le Pre\u0301 ", "Hill", "hill"] * 8, dtype=dtype)
    data = tp.GroupedData.from_frame(FRAME.assign(site=sites), "site")
    assert data.group_ids == ["Le Pré", "Hill", "hill"] and "'Hill', 'hill'" in data.warnings[0]


def panel(times, shuffled=False, **options):
    frame = pd.DataFrame({"unit": np.repeat(list("abcd"), len(times)), "time": pd.concat([pd.Series(times)] * 4).array})
    frame["y"] = RNG.normal(size=len(frame))
    return tp.PanelData.from_frame(
        frame.sample(frac=1, random_state=0) if shuffled else frame, "unit", "time", **options
    )


YEAR = pd.date_range("2020-09", periods=12, freq="MS").month_name().tolist()


@pytest.mark.parametrize(
    ("times", "shuffled"),
    [
        (["Nov", "Dec", "Jan", "Feb"], False),
        (["Nov", "Dec", "Jan", "Feb"], True),
        (["Dec", "Jan"], False),
        (["Oct", "Jan", "Apr"], False),
        (["Dec-30", "Jan-06", "Jan-13"], False),
        (YEAR, False),
        (["Week 52", "Week 1"], False),
        (["Week 48", "Week 2", "Week 6"], False),
        (["Q3", "Q4", "Q1"], False),
        ([51, 52, 1, 2], False),
        (pd.Categorical(["Oct", "Nov", "Jan"], ["Oct", "Nov", "Jan"]), True),
        (pd.Categorical(["pre", "mid", "post"], ["pre", "mid", "post"]), True),
    ],
)
def test_times_keep_the_order_that_the_table_shows(times, shuffled):
    data = panel(times, shuffled)
    assert data.names == list(map(str, times)) and "time_order" in data.notes[0]
    assert tp.PanelData(data.stored(), data.roles).names == data.names


@pytest.mark.parametrize(
    ("times", "order"),
    [
        (["Week 12", "Week 4"], ["Week 4", "Week 12"]),
        (["Week 1", "Week 26", "Week 52"], ["Week 1", "Week 26", "Week 52"]),
        (["Jan", "Feb", "Dec"], ["Jan", "Feb", "Dec"]),
        (["Dec", "Jan", "Nov"], ["Nov", "Dec", "Jan"]),
        (["wave 3", "wave 1", "wave 2"], ["wave 1", "wave 2", "wave 3"]),
        (pd.Categorical(["Feb", "Jan", "Mar"]), ["Jan", "Feb", "Mar"]),
        (pd.Categorical(["2003", "2001", "2002"], ["2003", "2001", "2002"]), ["2001", "2002", "2003"]),
    ],
)
def test_an_order_that_is_only_an_accident_of_sorting_is_not_kept(times, order):
    assert panel(times).names == order


def test_a_wide_panels_weeks_may_run_over_a_new_year():
    frame = pd.DataFrame(RNG.normal(size=(4, 3)), columns=["week51", "week52", "week1"])
    assert tp.PanelData.from_frame(frame).names == list(frame)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin"])
def test_a_date_is_in_the_month_of_its_own_zone(zone, as_text):
    days = pd.to_datetime(["2020-03-01", "2020-04-01"]).tz_localize(zone)
    data = panel(days.astype(str) if as_text else days, time_step="month")
    assert data.names == ["2020-03", "2020-04"]
    new = pd.DataFrame({"unit": "new", "time": days, "y": 0.0})
    assert tp.fit(tp.TRPM(), data, **SHORT).predict(new)["time"].tolist() == data.names


@pytest.mark.parametrize(
    ("times", "is_uneven"),
    [
        ([2000, 2001, 2015], True),
        (["week 1", "week 2", "week 8"], True),
        (["2020Q3", "2020Q4", "2021Q1"], False),
        (["2020-01-31", "2020-02-29", "2020-03-31"], False),
        (["Nov", "Dec", "Jan"], False),
    ],
)
def test_uneven_steps_get_a_note(times, is_uneven):
    assert any("unevenly spaced" in note for note in panel(times).notes) == is_uneven


def test_a_misnamed_view_is_refused_and_an_absent_one_is_missing():
    frame = FRAME[["x", "y"]].rename(columns={"y": "weight"})
    fit = tp.fit(tp.THDP(), tp.MultiViewData.from_frame(frame), **SHORT)
    for name in ("weight_kg", "Weight", "wieght"):
        with pytest.raises(tp.InputError, match=f"lacks the column 'weight', but has '{name}'"):
            fit.predict(frame.rename(columns={"weight": name}))
    with pytest.warns(tp.TorchpartWarning, match="lacks weight.*does not use mass"):
        fit.predict(frame.rename(columns={"weight": "mass"}))
    assert fit.predict(frame[["x"]]).equals(fit.predict(frame.assign(weight=np.nan)))


def test_an_unseen_category_is_predicted_as_a_gap():
    frame = FRAME.assign(diet=["meat", "meat", "fish", "fish"] * 10)
    fit = tp.fit(tp.FiSAN(), tp.GroupedData.from_frame(frame, "site", ["x", "diet"]), **QUICK)
    with pytest.warns(tp.TorchpartWarning, match="vegan") as caught:
        found = fit.predict(frame.assign(diet="vegan"))
    assert found.equals(fit.predict(frame.assign(diet=None))) and caught[0].filename == __file__
