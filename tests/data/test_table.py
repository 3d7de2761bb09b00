import pytest

import torchpart as tp

CLEAN = 'id,y\n007,1.5\n7,-2e3\nNA,0.1\n"é, b",4\n'
SAVED = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "blank lines": ("\n" + CLEAN.replace("\n", "\n\n") + ",\n").encode(),
    "semicolons": "id;y\n007;1.5\n7;-2e3\nNA;0.1\né, b;4\n".encode(),
    "tabs and spaces": "id \t y\n007\t 1.5\n 7\t-2e3\nNA\t0.1\né, b\t4".encode(),
}


def read(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    return tp.GroupedData.from_csv(tmp_path / "table.csv", "id", ["y"])


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_ids_stay_text_however_the_file_was_saved(tmp_path, content):
    assert read(tmp_path, content).frame.to_dict("list") == {
        "id": ["007", "7", "NA", "é, b"],
        "y": [1.5, -2e3, 0.1, 4],
    }


def test_a_long_file_names_a_late_bad_row(tmp_path, monkeypatch):
    monkeypatch.setattr("torchpart.data.tables.text._CHUNK_ROWS", 2)
    with pytest.raises(tp.InputError, match="row 5: 'x' is text"):
        read(tmp_path, CLEAN.encode() + b"a,x\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"id,y\n", "empty"),
        (b"id,y\na,1\nb,2,5\n", "line 3 has 3 cells"),
        (b'id,y\n"a,1\nb,2\n', "double quotes"),
        (b"id,y,y\na,1,2\nb,2,3\n", "2 columns are called 'y'"),
        (b"id,y\na,1\nb,Inf\n", "row 2: the value is infinite"),
        (b"PK\x03\x04\x00\x00", "not text"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    with pytest.raises(tp.InputError, match=rf"table\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", [b"", b"NA", b"nan"])
def test_a_missing_value_is_a_gap_but_a_missing_exposure_is_named(tmp_path, cell):
    data = read(tmp_path, b"id,y\na,1\nb," + cell + b"\nb,2\n")
    assert data.variables.values[:, 0].isnan().tolist() == [False, True, False]
    (path := tmp_path / "exposed.csv").write_bytes(b"y,years\n1,1\n3," + cell + b"\n2,2\n")
    with pytest.raises(tp.InputError, match=r"exposed\.csv: column 'years', row 2: the value is missing"):
        tp.GroupedData.from_file(path, exposure="years")
