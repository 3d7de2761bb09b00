"""What R, Stata, SPSS, spreadsheets and survey tools put in their files."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import torchpart as tp

R_FILE = Path(__file__).parent / "r/classes.rds"
QUICK = {"restarts": 2, "seed": 1, "progress": False}
NAN = np.nan
FRAME = pd.DataFrame({"site": list("aaaaaabbbbbb"), "y": np.random.default_rng(0).normal(size=12).round(2)})


def values_of(data):
    return data.variables.values.T.numpy()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("series", [3, 1, 4, 1, 5, 9]),
        ("scaled", [0.75, 1, 2, 4, 1.5, 3.5]),
        ("pair.high", [11, NAN, 13, 14, 15, 16]),
        ("score", [NAN, 2, NAN, 4, 5, 6]),
        ("vote", [0, 1, 1, 0, NAN, 1]),
    ],
)
def test_a_column_of_r_has_its_own_values(name, expected):
    np.testing.assert_array_equal(values_of(tp.GroupedData.from_file(R_FILE, "unit", [name])), [expected])


def test_r_keeps_its_long_ids_its_levels_and_its_zone():
    assert tp.GroupedData.from_file(R_FILE, "tract").group_ids == [8 * 2**32 + 1, 8 * 2**32 + 2]
    assert tp.GroupedData.from_file(R_FILE, values=["vote"]).variables.levels == {"vote": ["no", "yes"]}
    assert tp.PanelData.from_file(R_FILE, "unit", "stage", ["y"]).names == ["pre", "mid", "post"]
    months = tp.PanelData.from_file(R_FILE, "unit", "day", ["y"], time_step="month").names
    assert months == ["2020-01", "2020-02", "2020-03"]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(labels, name="t", **columns):
        path = tmp_path / f"{name}.{request.param}"
        frame = pd.DataFrame({key: np.array(cells, "int32") for key, cells in columns.items()})
        getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=labels)
        return path

    return write


def test_codes_that_share_a_label_stay_apart(labelled):
    labels = {"town": {1: "Newton", 2: "Ashby", 3: "Newton"}, "job": {1: "other", 2: "other"}}
    path = labelled(labels, town=[1, 2, 3], job=[1, 2, 2], y=[5, 7, 4])
    assert tp.GroupedData.from_file(path, "town", ["y"]).group_ids == ["Newton (1)", "Ashby", "Newton (3)"]


@pytest.mark.parametrize(
    ("code", "label", "listed", "is_missing"),
    [
        (999, "Verweigert", None, True),
        (-1, "Not applicable", None, True),
        (99, "99 or older", None, False),
        (0, "None", None, False),
        (1, "Abroad", None, False),
        (1, "Abroad", ["Abroad"], True),
        (1, "Abroad", [1], True),
    ],
)
def test_a_labelled_code_among_numbers_is_missing_if_it_is_no_answer(code, label, listed, is_missing, labelled):
    path = labelled({"age": {code: label}}, age=[code, 30, 41])
    data = tp.GroupedData.from_file(path, values=["age"], missing_values=listed)
    np.testing.assert_array_equal(values_of(data), [[NAN if is_missing else code, 30, 41]])
    assert listed or label in data.notes[0]


def test_new_rows_are_codes_or_labels_as_the_fitted_ones_were(labelled):
    labels = {"site": {1: "north", 2: "south"}, "score": {1: "never", 5: "always"}}
    fitted = labelled(labels, site=[1, 2] * 6, score=[1, 2, 3, 4, 5, 5] * 2)
    fit = tp.fit(tp.FiSAN(), tp.GroupedData.from_file(fitted, "site", ["score"]), **QUICK)
    found = fit.predict(labelled(labels, "new", site=[2, 3], score=[1, 5]))
    expected = fit.predict(pd.DataFrame({"site": ["south", "3"], "score": [1, 5]}))
    assert found["site"].tolist() == ["south", "3"] and found["log_density"].equals(expected["log_density"])


def test_a_merged_cell_is_in_all_its_rows_and_a_merged_title_is_a_title(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Survey"], ["site", "sizes"], [None, "x", "y"], ["a", 1.5], [None, 2, 4], ["b", 3, None]):
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A5", "B4:C4", "C5:C6"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    data = tp.GroupedData.from_file(tmp_path / "t.xlsx", "site", ["x", "y"])
    assert data.frame.to_dict("list") == {"site": list("aab"), "x": [1.5, 2, 3], "y": [1.5, 4, 4]}


@pytest.mark.parametrize(
    "lines",
    [
        ["Where?,How tall?,Do you agree?", ",".join(f'"{{""ImportId"":""QID{at}""}}"' for at in range(3))],
        [",cm,Response"],
    ],
)
@pytest.mark.parametrize("values", [["y", "answer"], ["answer"]])
def test_further_lines_of_a_header_are_not_rows(lines, values, tmp_path):
    frame = FRAME.assign(answer=["yes", "no"] * 6)
    header, *rows = frame.to_csv(index=False).splitlines()
    (path := tmp_path / "t.csv").write_text("\n".join([header, *lines, *rows]))
    data = tp.GroupedData.from_file(path, "site", values)
    assert np.array_equal(values_of(data), values_of(tp.GroupedData.from_frame(frame, "site", values)))
    assert "under the header" in data.notes[0]


@pytest.mark.parametrize("first", ["a,absent,maybe", "c,0.5,maybe", "c,NA,NA", "c,<5,maybe"])
def test_an_unusual_first_row_is_a_row(first, tmp_path):
    header, *rows = FRAME.assign(answer=["yes", "no"] * 6).to_csv(index=False).splitlines()
    (path := tmp_path / "t.csv").write_text("\n".join([header, first, *rows]))
    assert len(tp.GroupedData.from_file(path, "site", ["answer"])) == 13


def test_an_unused_column_does_not_stop_a_file(tmp_path):
    FRAME.assign(shape="1 2, " * 40_000).to_csv(tmp_path / "t.csv", index=False)
    FRAME.assign(shape=[np.ones(3)] * 12, tags=[{"a": 1}] * 12).to_parquet(tmp_path / "t.parquet")
    for name in ("t.csv", "t.parquet"):
        for values in (None, ["y"]):
            assert np.array_equal(values_of(tp.GroupedData.from_file(tmp_path / name, "site", values)), [FRAME["y"]])
    assert "notes (not numbers)" in tp.GroupedData.from_file(R_FILE, "unit").notes[-1]


def test_a_partitioned_folder_is_one_table_whose_keys_stay_as_typed(tmp_path):
    FRAME.assign(site=["007"] * 6 + ["7"] * 6).to_parquet(tmp_path / "table", partition_cols=["site"])
    data = tp.GroupedData.from_file(tmp_path / "table", "site")
    assert data.group_ids == ["007", "7"] and np.array_equal(values_of(data), [FRAME["y"]])


def test_new_rows_are_read_with_the_fitted_files_habits(tmp_path):
    rows = [f"{site};{1000 + 170 * at:,}".replace(",", ".") + ",5" for at, site in enumerate(["Łódź", "Kraków"] * 6)]
    (tmp_path / "t.csv").write_bytes("\n".join(["site;y", *rows]).encode("cp1250"))
    data = tp.GroupedData.from_file(tmp_path / "t.csv", "site", encoding="cp1250")
    tp.fit(tp.FiSAN(), data, out=tmp_path / "run", report=False, **QUICK)
    fit = tp.load(tmp_path / "run")
    for cell, number, encoding in (("2.010", 2010, "cp1250"), ("2010.25", 2010.25, "utf-8")):
        (tmp_path / "new.csv").write_bytes(f"site;y\nŁódź;{cell}\n".encode(encoding))
        expected = fit.predict(pd.DataFrame({"site": ["Łódź"], "y": [number]}))
        pd.testing.assert_frame_equal(fit.predict(tmp_path / "new.csv"), expected, check_dtype=False)
