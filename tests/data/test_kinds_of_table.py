"""Frames of other libraries, packed and foreign files, unusual times, and columns of text."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import torchpart as tp
from torchpart.models.bound import bind

FRAME = pd.DataFrame({"site": list("abab"), "x": [1.5, -2.0, 0.25, 4.0], "y": [3.0, 1.0, 4.0, 1.5]})
TEXT = FRAME.to_csv(index=False).encode()


def values_of(data):
    return data.variables.values.numpy()


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame).lazy(),
        pyarrow.table,
        lambda frame: frame.to_dict("list"),
    ],
)
def test_any_frame_is_read_by_its_names(convert):
    data = tp.GroupedData.from_frame(convert(FRAME[["y", "site", "x"]]), "site", ["x", "y"])
    assert np.array_equal(values_of(data), FRAME[["x", "y"]])
    assert np.array_equal(data.variables.encode(convert(FRAME[["y", "x"]])), FRAME[["x", "y"]])


def test_what_a_mask_hides_is_missing():
    masked, expected = np.ma.masked_equal([[1, 2], [-9, 4], [5, 7]], -9), [[1, 2], [np.nan, 4], [5, 7]]
    assert np.array_equal(values_of(tp.GroupedData.from_arrays(masked)), expected, equal_nan=True)
    assert np.array_equal(values_of(tp.MultiViewData.from_arrays({"a": masked})), expected, equal_nan=True)
    assert np.array_equal(np.hstack(tp.PanelData.from_arrays(masked).values), expected, equal_nan=True)


def _zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.csv", TEXT)
        archive.writestr("__MACOSX/folder/._table.csv", b"\0")


def _spss(path):
    import pyreadstat

    pyreadstat.write_sav(FRAME, path)


WRITERS = {
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "t.csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "t.csv.xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "t.zip": _zip,
    "t.dta": lambda path: FRAME.to_stata(path, write_index=False),
    "t.sav": _spss,
    "t.feather": FRAME.to_feather,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read_as_it_was_saved_and_a_damaged_one_is_refused(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    data = tp.GroupedData.from_file(path, "site")
    assert np.array_equal(values_of(data), FRAME[["x", "y"]]) and data.group_ids == ["a", "b"]
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(tp.InputError, match="cannot be"):
        tp.GroupedData.from_file(path, "site")


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"1\n" * 2**20) * 40)
    with pytest.raises(tp.InputError, match="unpacks to over 64 MiB"):
        tp.GroupedData.from_file(path)


def test_a_matrix_in_an_r_file_is_a_table(tmp_path):
    import rdata

    rdata.write_rds(path := tmp_path / "t.rds", FRAME[["x", "y"]].to_numpy())
    assert np.array_equal(values_of(tp.GroupedData.from_file(path)), FRAME[["x", "y"]])


@pytest.mark.parametrize(
    ("text", "options", "rows", "note"),
    [
        ("3,7\n1,2\n9,4\n", {}, 3, "header = false"),
        ("2001,2002,2003\n1,2,8\n9,4,2\n", {}, 2, "header = false"),
        ("2001,2002,2003\n1,2,8\n9,4,2\n", {"header": False}, 3, ""),
        ("3,7\n1,2\n9,4\n", {"header": 1}, 2, ""),
    ],
)
def test_a_first_line_of_numbers_is_data_unless_it_looks_like_times(text, options, rows, note, tmp_path):
    (path := tmp_path / "t.csv").write_text(text)
    data = tp.GroupedData.from_file(path, **options)
    assert len(data) == rows and note in " ".join(data.notes)


def times_of(times, **options):
    frame = pd.DataFrame({"unit": ["a", "b"] * len(times), "time": pd.Series(times).repeat(2).array})
    frame["y"] = np.arange(len(frame))
    panel = tp.PanelData.from_frame(frame[::-1], "unit", "time", ["y"], **options)
    return [float(cells[-1]) / 2 for cells in panel.values], panel


@pytest.mark.parametrize(
    "times",
    [
        ["1998/99", "1999/00", "2000/01"],
        ["2010-11", "2011-12", "2012-13"],
        ["2020-W09", "2020-W53", "2021-W01"],
        pd.to_timedelta([2, 10, 100], unit="D"),
        [datetime.timedelta(hours=hours) for hours in (2, 10, 30)],
        pd.period_range("2019-11", periods=3, freq="M"),
        pd.Categorical(["pre", "mid", "end"], ["pre", "mid", "end"], ordered=True),
    ],
)
def test_times_are_put_in_order(times):
    assert times_of(times)[0] == [0, 1, 2]


def test_any_labels_can_be_given_an_order():
    times = ["baseline", "month 6", "follow-up"]
    assert times_of(times, time_order=[*times, "unused"])[0] == [0, 1, 2]
    with pytest.raises(tp.InputError, match="time_order"):
        times_of(times)
    with pytest.raises(tp.InputError, match="leaves out 'follow-up'"):
        times_of(times, time_order=times[:2])


def test_visits_on_different_dates_are_warned_of_and_can_be_put_on_a_grid():
    days = np.add.outer([0, 31, 60], np.arange(20)).ravel()
    frame = pd.DataFrame({"unit": np.tile(np.arange(20), 3), "y": np.arange(60.0)})
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D")
    assert "time_step" in tp.PanelData.from_frame(frame, "unit", "time").warnings[0]
    panel = tp.PanelData.from_frame(frame, "unit", "time", time_step="month")
    assert panel.names == ["2020-01", "2020-02", "2020-03"] and not panel.warnings
    assert np.array_equal(np.vstack(panel.values)[:, 0], frame["y"])


def test_a_wide_panels_columns_go_by_number_unless_they_are_listed():
    frame = pd.DataFrame(np.arange(6).reshape(2, 3), columns=["wave1", "wave10", "wave2"])
    assert tp.PanelData.from_frame(frame).names == ["wave1", "wave2", "wave10"]
    assert tp.PanelData.from_frame(frame, values=list(frame)).names == list(frame)


def test_na_is_a_category_unless_it_is_listed_as_missing(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,sex\n1,f\n2,NA\n-99,m\n4,f\n")
    data = tp.GroupedData.from_file(path, values=["x", "sex"])
    assert data.variables.levels == {"sex": ["f", "NA", "m"]} and "missing_values" in data.notes[-1]
    data = tp.GroupedData.from_file(path, values=["x", "sex"], missing_values=["NA", -99])
    assert np.array_equal(values_of(data), [[1, 0], [2, np.nan], [np.nan, 1], [4, 0]], equal_nan=True)


@pytest.mark.parametrize(
    "cells",
    [
        ["1.5", "2", "high", "4"],
        ["12 kg", "3 kg", "4 kg", "7 kg"],
        ["$1,200", "$30", "$4", "$5"],
        ["<5", "<5", "<5", "7"],
    ],
)
def test_numbers_with_a_stray_word_or_a_unit_are_not_taken_for_categories(cells):
    with pytest.raises(tp.InputError, match=r"column 'z', row \d: .* is text"):
        tp.GroupedData.from_frame(FRAME.assign(z=cells), values=["x", "z"])


@pytest.mark.parametrize(
    ("values", "kernel"), [(None, "gaussian"), (["x", "site"], "mixed"), (["site"], "categorical")]
)
def test_the_default_kernel_follows_the_columns(values, kernel):
    assert bind(tp.MFM(), tp.GroupedData.from_frame(FRAME, values=values)).resolved().model.kernel.name == kernel


@pytest.mark.parametrize("other", ["Grün", "grün."])
def test_categories_that_are_spelt_nearly_alike_are_warned_of(other):
    data = tp.GroupedData.from_frame(FRAME.assign(z=["grün", "rot", other, "rot"]), values=["x", "z"])
    assert f"'grün', {other!r} were taken as different categories" in data.warnings[0]
