import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptainfer import files
from ptainfer.errors import InputError


@given(st.text(), st.text())
def test_any_name_becomes_its_own_visible_file_in_the_folder(first, second):
    name = files.safe_name(first)
    assert name and name[0] != "." and len(name.encode()) < 120 and not set(name) & set("/\\\0\n :*?")
    assert (name == files.safe_name(second)) == (first == second)


def test_usual_names_are_kept_and_lookalikes_stay_apart():
    assert [files.safe_name(name) for name in ("B1855+09", "J1909-3744")] == ["B1855+09", "J1909-3744"]
    assert len({files.safe_name(name) for name in ("a/b", "a_b", "a b", "..", ".", "")}) == 6


def test_csv_cells_are_never_formulas_and_numbers_stay_numbers(tmp_path):
    files.write_csv(tmp_path / "a.csv", ["=h", "x"], [["=1+1", -1.5], ["\t@a", 2], ['a,"b"\nc', ""]])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=h", "x"], ["'=1+1", "-1.5"], ["' @a", "2"], ['a,"b" c', ""]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(tmp_path / "a", "old")
    with pytest.raises(InputError, match="No space left"), files.atomic(tmp_path / "a") as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
