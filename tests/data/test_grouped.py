import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchpart as tp
from torchpart.data.archive import read_frame, write_frame

IDS = {
    "text": ["b", "007", "b", "NA"],
    "integers": [7, 3, 7, 5],
    "floats": [0.5, 0.25, 0.5, 2.0],
    "mixed": [1, "1", 1, 2.5],
    "tuples": [(1, "a"), (2, "a"), (1, "a"), (1, "b")],
    "dates": [datetime.date(2020, 1, day) for day in (3, 1, 3, 2)],
    "timestamps": pd.to_datetime(["2021", "2020", "2021", "2022"]),
    "categories": pd.Categorical(["z", "a", "z", "m"]),
}
VALUES = [1.0, 2.0, 4.0, 8.0]


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_ids_of_any_type_keep_their_order_and_survive_storage(ids, tmp_path):
    data = tp.GroupedData.from_frame(pd.DataFrame({"id": ids, "y": VALUES}, index=[9, 9, 2, 0]), "id")
    assert data.group.tolist() == [0, 1, 0, 2]
    assert data.group_table()["id"].tolist() == [ids[0], ids[1], ids[3]]
    write_frame(tmp_path / "data.npz", data.frame)
    stored = read_frame(tmp_path / "data.npz").to_dict("list")
    assert stored == {"id": list(ids), "y": VALUES, "(index) index": [9, 9, 2, 0]}


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, pd.Series])
def test_arrays_and_tensors_give_the_same_data(convert):
    data = tp.GroupedData.from_arrays(convert(VALUES), convert([5, 2, 5, 9]))
    assert data.variables.values[:, 0].tolist() == VALUES and data.group_ids == [5, 2, 9]


def test_the_data_are_a_copy():
    values = np.array(VALUES)
    data = tp.GroupedData.from_arrays(values, [0, 0, 1, 1])
    values[0] = 99
    assert data.variables.values[0, 0] == data.frame["y1"][0] == 1


def test_group_order_sets_the_order():
    data = tp.GroupedData.from_arrays(VALUES, [7, 3, 7, 5], group_order=[3, 5, 7])
    assert data.group.tolist() == [2, 0, 2, 1] and data.group_table()["group"].tolist() == [3, 5, 7]


def test_values_default_to_the_columns_of_numbers():
    frame = pd.DataFrame({"": [1, 2, 3, 4], "g": [1, 1, 2, 2], "title": ["a", "1999", "c", "d"], "y": VALUES})
    assert tp.GroupedData.from_frame(frame, "g").variables.names == ["y"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"values": ["hight"]}, "unknown column 'hight'. Did you mean 'height'"),
        ({}, {"group": "site"}, "unknown column 'site'"),
        ({"height": [1, 2, "tall", 4]}, {}, "column 'height', row 3: 'tall' is text"),
        ({"height": [1, "2,5", 3, 4]}, {}, "row 2: .* decimal point"),
        ({"height": [1, np.inf, 3, 4]}, {}, "column 'height', row 2: the value is infinite"),
        ({"height": [np.nan] * 4}, {"values": "height"}, "every value is missing"),
        ({"height": [1, 2, 3, 1e200]}, {}, "row 4: .* too large"),
        ({"height": [2, 2, 2, 2]}, {}, "column 'height' is constant"),
        ({"g": ["a", None, "b", "b"]}, {}, "column 'g', row 2: the cell is empty"),
        ({"g": [[1], [2], [3], [4]]}, {}, "cannot serve as ids"),
        ({}, {"values": ["height", "height"]}, "twice"),
        ({}, {"values": ["g"]}, "more than once"),
        ({}, {"group_order": ["a", "c"]}, "leaves out 'b'; it lists ids that are not in the data: 'c'"),
        ({}, {"group_order": ["a", "b", "a"]}, "repeats 'a'"),
    ],
)
def test_bad_tables_are_named(change, options, message):
    frame = pd.DataFrame({"g": ["a", "a", "b", "b"], "height": VALUES, **change})
    with pytest.raises(tp.InputError, match=message):
        tp.GroupedData.from_frame(frame, **{"group": "g", **options})


@pytest.mark.parametrize(
    ("values", "group", "message"),
    [([], [], "empty"), ([1.0], [0], "one row"), (VALUES, [0, 1], "one id for each"), ([[[1.0]]], [0], "shape")],
)
def test_bad_arrays_are_named(values, group, message):
    with pytest.raises(tp.InputError, match=message):
        tp.GroupedData.from_arrays(values, group)
