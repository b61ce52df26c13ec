import csv
import io

import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._base.files import atomic_path, writable_folder, write_csv


def test_a_failed_write_leaves_the_earlier_file_and_no_litter(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(lp.LawpalError, match="No space"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_writable_folder(tmp_path):
    assert writable_folder(tmp_path / "a" / "b").is_dir()
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(lp.LawpalError, match="Cannot write to the folder"):
            writable_folder(path)


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"@a": [" =1", "x\r=2"], "b": [-1.5, 2]}, pd.Index(["+x", "-3"], name="=name"))
    write_csv(frame, tmp_path / "table.csv")
    rows = list(csv.reader(io.StringIO((tmp_path / "table.csv").read_text())))
    assert rows == [["'=name", "'@a", "b"], ["'+x", "' =1", "-1.5"], ["-3", "x\n=2", "2.0"]]


@pytest.mark.parametrize("use", [lp.load, lp.Model.from_file, lp.models.sir(1000).to_file, writable_folder])
@pytest.mark.parametrize("path", [None, io.BytesIO(), "a\0b"])
def test_what_is_no_path_is_refused(use, path):
    with pytest.raises(lp.LawpalError, match=r"Expected .* path"):
        use(path)


def test_a_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lp.models.sir(1000).to_file("~$model.toml")
    assert lp.Model.from_file("~$model.toml") == lp.models.sir(1000)
