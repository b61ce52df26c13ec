"""What a fit remembers of how it was made, and how updates, refits and comparisons use that."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._cli import main
from lawpal_stan._inference.methods import warn_of_unused
from lawpal_stan._inference.settings import Settings
from lawpal_stan._studies.refit import sampler_like
from lawpal_stan._studies.sampler import Sampler
from tests.studies.scoring.arrivals import arrivals

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore:(The fit|The model misses|The comparison)")]

MODEL = arrivals(5, 0.1)
COUNTS = pd.Series(np.random.default_rng(1).poisson(50, 30), pd.date_range("2024-01-01", periods=30), name="cases")
SURGE = pd.concat([COUNTS[:20], 3 * COUNTS[20:]])
CHOSEN = {"chains": 2, "draws": 60, "warmup": 40, "engine": "embedded", "native": False, "target_acceptance": 0.7}


def quick_fit(counts, **options):
    return MODEL.fit(counts, 1, method="laplace", progress=False, **options)


def means(fit):
    return fit.idata["posterior"]["mean"].to_numpy()


def with_count(counts, date, value):
    return counts.mask(counts.index == date, value)


def lawpal(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, words)))
    return stop.value.code


@pytest.fixture(scope="module")
def fit():
    return quick_fit(COUNTS[:20])


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_refit_of_a_saved_fit_is_a_fresh_fit_with_its_settings(tmp_path):
    MODEL.fit(COUNTS[:20], 1, progress=False, **CHOSEN).save(tmp_path / "fit.nc")
    refitted = lp.load(tmp_path / "fit.nc").update(SURGE[:25], progress=False).update(SURGE, refit=True, progress=False)
    assert refitted.settings == {"method": "nuts", **CHOSEN}
    np.testing.assert_array_equal(means(refitted), means(MODEL.fit(SURGE, 1, progress=False, **CHOSEN)))


def test_defaults_are_not_saved_as_choices_so_a_refit_may_sample_again(fit):
    assert fit.settings == {"method": "laplace"}
    assert Settings(1, **Settings(1, chains=3, particles=64).chosen) == Settings(1, chains=3, particles=64)


def test_a_fit_of_the_first_release_has_the_default_settings():
    assert lp.load(Path(__file__).parents[1] / "formats" / "fit_1.nc").settings == {"method": "nuts"}


def test_a_fit_with_no_record_is_refitted_with_the_defaults():
    older = quick_fit(COUNTS[:20], chains=3, draws=200)
    del older.idata.attrs["settings"], older.idata.attrs["left_out"]
    assert means(older.update(SURGE, refit=True, progress=False)).shape == (4, 250)


@pytest.mark.parametrize("name", ["settings", "left_out"])
def test_a_damaged_record_is_refused(fit, name):
    damaged = lp.Fit(MODEL, fit.idata.copy())
    damaged.idata.attrs[name] = "[1"
    with pytest.raises(lp.LawpalError, match="is damaged"):
        damaged.update(SURGE, refit=True, progress=False)


def test_a_comparison_refits_as_each_fit_was_made(fit):
    """With 30 draws a refit is too short to converge, and with the default 500 it is not."""
    fits = {"usual": fit, "short": quick_fit(COUNTS[:20], draws=15)}
    notes = lp.compare(fits, criteria="lfo", max_refits=0, workers=1, progress=False).attrs["warnings"]
    assert [note.partition(":")[0] for note in notes if "did not converge" in note] == ['LFO of "short"']


def test_the_options_of_a_comparison_come_before_a_fits_own():
    attrs = {"method": "particle", "settings": '{"particles": 64, "warmup": 30}'}
    own, other = (sampler_like(attrs, 1, given, local=False) for given in ({"warmup": 9}, {"method": "laplace"}))
    assert (own.method, own.settings.chosen) == ("particle", {"chains": 2, "warmup": 9, "particles": 64})
    assert (other.method, other.settings.chosen) == ("laplace", {"chains": 2})


@pytest.mark.parametrize("part", [np.s_[:20], np.s_[15:20]])
def test_an_update_with_no_new_counts_changes_nothing(fit, part):
    assert fit.update(COUNTS[part], refit=True, seed=5, progress=False).idata.identical(fit.idata)


def test_nor_does_it_change_an_updated_fit(fit):
    updated = fit.update(COUNTS, progress=False)
    assert updated.update(COUNTS, seed=5, progress=False).idata.identical(updated.idata)


def test_a_count_stays_left_out_until_it_is_revised():
    wrong = with_count(COUNTS, "2024-01-05", 500)
    fit = quick_fit(wrong[:20], leave_out="2024-01-05")
    assert fit.update(wrong[:20], progress=False).idata.identical(fit.idata)
    later = fit.update(wrong[20:25], progress=False).update(wrong, progress=False)
    assert later.settings["leave_out"] == ["2024-01-05"]
    assert np.isnan(later.idata["observed_data"]["cases"][4])
    corrected = later.update(COUNTS, progress=False)
    assert "leave_out" not in corrected.settings
    np.testing.assert_array_equal(corrected.idata["observed_data"]["cases"], COUNTS)


def test_advice_to_leave_out_a_count_keeps_out_the_earlier_ones():
    wrong = with_count(with_count(COUNTS, "2024-01-05", 500), "2024-01-25", 5)
    assert 'leave_out=["2024-01-05", "2024-01-25"]' in str(quick_fit(wrong, leave_out="2024-01-05").verdict())


def test_an_update_gives_its_verdict(fit, capsys):
    fit.update(COUNTS)
    assert "consistent with the counts" in capsys.readouterr().err
    with pytest.warns(lp.LawpalWarning, match="(?s)^The model misses something.*on 2024-01-30"):
        fit.update(with_count(COUNTS, "2024-01-30", 5), progress=False)


@pytest.mark.filterwarnings("always")
def test_the_command_gives_it_too_and_begins_with_the_trouble(saved, capsys):
    with_count(COUNTS, "2024-01-30", 5).rename_axis("date").to_csv(new := saved.with_name("new.csv"))
    assert lawpal("update", saved, new, "--quiet") == 0
    assert "Warning: The model misses something" in capsys.readouterr().err


def test_a_failed_update_or_report_leaves_the_saved_fit_whole(saved, monkeypatch):
    before = saved.read_bytes()
    COUNTS[25:].rename_axis("date").to_csv(new := saved.with_name("new.csv"))
    assert lawpal("update", saved, new) not in (0, 3)
    with pytest.raises(lp.LawpalError):
        lp.load(saved).report(saved / "report.html")

    def fill_the_disk(path, content):
        with path.open("wb") as file:
            file.write(content[:1000])
        raise OSError(28, "No space left on device")

    COUNTS.rename_axis("date").to_csv(new)
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert lawpal("update", saved, new, "--quiet") not in (0, 3)
    assert saved.read_bytes() == before
    assert sorted(path.name for path in saved.parent.iterdir()) == ["fit.nc", "new.csv"]


def test_an_update_of_an_interrupted_fit_is_saved(fit, tmp_path):
    interrupted = lp.Fit(MODEL, fit.idata.copy())
    interrupted.idata.attrs["interrupted"] = 1
    interrupted.save(tmp_path / "fit.nc")
    COUNTS.rename_axis("date").to_csv(tmp_path / "new.csv")
    assert lawpal("update", tmp_path / "fit.nc", tmp_path / "new.csv", "--quiet") == 0
    assert lp.load(tmp_path / "fit.nc").idata["observed_data"].sizes["time"] == 30


def test_options_that_a_method_ignores_are_named_once(recwarn):
    with pytest.warns(lp.LawpalWarning, match="ignores `warmup` and `engine`"):
        fit = quick_fit(COUNTS[:20], warmup=100, engine="embedded")
    with pytest.warns(lp.LawpalWarning, match="ignores native=False"):
        Sampler.from_options(1, {"method": "metropolis", "native": False, "warmup": 9}, local=True)
    with pytest.warns(lp.LawpalWarning, match="Only LFO refits.*ignores `draws`"):
        lp.compare({"one": fit}, criteria="waic", draws=50, progress=False)
    fit.update(SURGE, refit=True, progress=False)
    warn_of_unused("particle", Settings(1, **CHOSEN))
    assert not [each for each in recwarn if "ignores" in str(each.message)]
