import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp

LONG = pd.DataFrame({"id": list("baba"), "t": [10, 10, 9, 11], "y": [1.0, 2, 3, 4], "east": [5.0, 6, np.nan, 6]})


def values(data):
    return torch.stack(data.values)[..., 0].nan_to_num(-1).tolist()


@pytest.mark.parametrize(
    "times",
    [
        ["10", "10.0", "9", "11"],
        ["2005-02-01", "2005-02-01", "2004-12-31", "2005-10-01"],
        ["13/01/2005", "13/01/2005", "02/01/2005", "01/02/2005"],
        ["Feb 2005", "Feb 2005", "Jan 2005", "Apr 2005"],
        pd.to_datetime(["2005-02-01", "2005-02-01", "2004-12-31", "2005-10-01"]),
    ],
)
def test_times_sort_as_numbers_or_dates(times, tmp_path):
    LONG.assign(t=times).to_csv(tmp_path / "long.csv", index=False)
    for data in (
        tp.PanelData.from_frame(LONG.assign(t=times), "id", "t", coordinates=["east"]),
        tp.PanelData.from_csv(tmp_path / "long.csv", "id", "t", coordinates=["east"]),
    ):
        assert values(data) == [[3, -1], [1, 2], [-1, 4]] and data.units["id"].tolist() == ["b", "a"]
        assert data.coordinates.tolist() == [[5], [6]]


@pytest.mark.thorough
def test_ordered_categories_keep_their_order_in_a_saved_run(tmp_path):
    times = pd.Categorical(["Dec", "Dec", "Nov", "Jan"], ["Oct", "Nov", "Dec", "Jan"], ordered=True)
    data = tp.PanelData.from_frame(LONG.assign(t=times), "id", "t", ["y"])
    tp.fit(tp.THDP(), data, warmup=1, draws=1, progress=False, out=tmp_path)
    assert data.names == tp.load(tmp_path).data.names == ["Nov", "Dec", "Jan"]


def test_a_wide_panel_keeps_the_order_of_other_names_and_its_ids_apart_from_the_times():
    data = tp.PanelData.from_frame(pd.DataFrame({"time": ["a", "b"], "Dec": [1, 2], "Jan": [3, 5]}), "time")
    assert data.names == ["Dec", "Jan"] and list(data.units) == ["time_"]


def test_long_wide_and_array_forms_agree():
    wide = pd.DataFrame({"id": ["b", "a"], 10: [1, 2], 11: [None, 4], 9: [3, None]})
    array = torch.tensor([[3, 1, torch.nan], [torch.nan, 2, 4]])
    expected = values(tp.PanelData.from_frame(LONG, "id", "t", ["y"]))
    assert values(tp.PanelData.from_frame(wide, "id")) == values(tp.PanelData.from_arrays(array)) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [10, 10, 10, 11]}, "rows 1 and 3 are both for id 'b' at t 10"),
        ({"t": ["early", "early", "late", "late"]}, "only numbers or only dates"),
        ({"t": ["01/02/2005", "01/02/2005", "02/01/2005", "02/01/2005"]}, "day first or the month first"),
        ({"east": [5, 6, 5.5, 6]}, "the coordinate of unit 'b' changes over time, from 5.0 to 5.5"),
        ({"east": [None, 6, None, 6]}, "the coordinate of unit 'b' is missing"),
        ({"east": 1.0}, "'east' is the same for every unit"),
        ({"id": "a", "t": [1, 2, 3, 4]}, "one unit"),
    ],
)
def test_a_faulty_panel_is_refused(change, message):
    with pytest.raises(tp.InputError, match=message):
        tp.PanelData.from_frame(LONG.assign(**change), "id", "t", coordinates=["east"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.MultiViewData.from_frame(LONG, unit="id"), "rows 1 and 3: the unit 'b' is repeated"),
        (lambda: tp.MultiViewData.from_frame(LONG, {"a": ["y"], "b": ["y"]}), "'y' is named more than once"),
        (lambda: tp.MultiViewData.from_frame(LONG, {"a": ["yy"]}), "unknown column 'yy'"),
        (lambda: tp.MultiViewData.from_frame(LONG, {"a": []}), "views.a must be a list of one or more"),
        (lambda: tp.MultiViewData.from_arrays({"a": [1, 2], "b": [1, 2, 3]}), "a has 2, b has 3"),
        (lambda: tp.PanelData.from_frame(LONG, time="t"), "also needs `unit`"),
        (lambda: tp.fit(tp.THDP(), tp.GroupedData.from_arrays([1, 2])), "thdp needs MultiViewData or PanelData"),
    ],
)
def test_faulty_views_are_refused(build, message):
    with pytest.raises(tp.InputError, match=message):
        build()
