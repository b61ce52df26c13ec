"""Saving and loading."""

from pathlib import Path

import pytest
import xarray as xr

import lawpal_stan as lp
from tests.examples import EXAMPLES
from tests.fits import example_fit

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("a folder, é") / "fit.nc"
    example_fit("sir").save(path)
    return path


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.arviz] * ("changing" in name)) for name in EXAMPLES]
)
def test_a_fit_comes_back_whole(name, tmp_path):
    fit = example_fit(name)
    fit.save(tmp_path / "fit.nc")
    loaded = lp.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.seed) == (fit.model, 1)
    xr.testing.assert_identical(loaded.idata, fit.idata)
    xr.testing.assert_identical(loaded.predict(5), fit.predict(5))


@pytest.mark.arviz
def test_a_loaded_fit_warns_again_and_can_replace_its_own_file(saved, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(saved.read_bytes())
    with pytest.warns(lp.LawpalWarning, match="has not converged"):
        fit = lp.load(path)
    fit.save(path)
    assert lp.load(path).idata.identical(fit.idata)
    assert "lawpal-stan" in fit.idata.attrs["versions"]


def test_a_full_disk_leaves_the_earlier_file_whole(saved, monkeypatch):
    def fill_up(path, content):
        with path.open("wb") as file:
            file.write(content[:1000])
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(lp.LawpalError, match="No space left"):
        example_fit("changing transmission").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.arviz
@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda _: b"date,cases\n2020-01-01,3\n",
        lambda content: content[: len(content) // 2],
        lambda content: content[: len(content) // 2] + bytes(20_000) + content[len(content) // 2 + 20_000 :],
    ],
)
def test_a_damaged_file_is_refused(damage, saved, tmp_path):
    (tmp_path / "bad.nc").write_bytes(damage(saved.read_bytes()))
    with pytest.raises(lp.LawpalError, match=r"bad\.nc .*damaged"):
        lp.load(tmp_path / "bad.nc")


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda tree: tree.attrs.update(lawpal_format=2), "format 2.*Upgrade"),
        (lambda tree: tree.attrs.pop("lawpal_format"), "not a saved fit"),
        (lambda tree: tree.attrs.pop("seed"), "incomplete"),
        (lambda tree: tree.attrs.update(model="population = ["), "incomplete"),
        (lambda tree: tree.__delitem__("posterior"), "incomplete"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(change, complaint, saved, tmp_path):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        change(tree)
        tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(lp.LawpalError, match=complaint):
        lp.load(tmp_path / "other.nc")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(lp.LawpalError, match=r"absent\.nc: No such file"):
        lp.load(tmp_path / "absent.nc")
