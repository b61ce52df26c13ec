"""The HTML report."""

import base64
import dataclasses
import html
import math
import re
import warnings

import matplotlib.pyplot as plt
import pytest

import lawpal_stan as lp
from lawpal_stan._views.report import blocks, sections
from tests.examples import EXAMPLES, REPORTING, example
from tests.fits import example_fit, finished, fit_about, scattered

SIR = EXAMPLES["sir"]
MARKUP = '<script src="x">alert(1)</script> {{ 7 * 7 }} $\\x$'


def written(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def no_pictures(monkeypatch):
    """Figures take most of a report's time."""
    monkeypatch.setattr(sections, "picture", lambda _, caption: blocks.Text(caption))


@pytest.mark.arviz
def test_a_whole_report_stands_alone_and_keeps_names_as_text(tmp_path):
    model, params, _ = EXAMPLES["strata with estimated contacts and prevalence"]
    model = model.replace(title=MARKUP, strata={"names": ["<b>north", "$south$"], "contact": "gamma(2, 4)"})
    fit = fit_about(model, model.simulate(params, 20, seed=1, start="2021-03-01"), params)
    mine = plt.figure()
    with warnings.catch_warnings():
        warnings.simplefilter("error", lp.LawpalWarning)
        page = written(fit, tmp_path)
    assert plt.get_fignums() == [mine.number]
    plt.close(mine)

    assert re.findall("<h2>(.*)</h2>", page)[:2] == ["Verdict", "Fit to the data"]
    assert "1 March 2021 to 20 March 2021 · 20,000 people in 2 strata · moments likelihood" in page
    assert "The fit has not converged." in page
    assert html.unescape(re.search("<h1>(.*)</h1>", page)[1]) == MARKUP
    assert not re.search("<script|<b>", page)
    addresses = re.findall(r'(?:src|href)="([^#][^"]*)"', page)
    assert len(addresses) >= 9
    assert all(base64.b64decode(a.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG") for a in addresses)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_model_has_every_table(name, tmp_path, no_pictures):
    fit = example_fit(name)
    page = html.unescape(written(fit, tmp_path, title="Mine"))
    assert "<title>Mine</title>" in page
    assert all(f"<th>{label}</th>" in page for label in [*fit.summary().index, *fit.model.streams])


@pytest.mark.parametrize(
    ("likelihood", "change", "expected"),
    [
        ("moments", {}, "predictions are consistent with the counts"),
        ("published", {"beta": 0.3}, "misses something"),
        ("bounded", {"sigma": 0.001}, "are too smooth"),
    ],
)
def test_the_verdict_separates_the_sampler_from_the_model(likelihood, change, expected, tmp_path, no_pictures):
    fit = fit_about(SIR.model.replace(likelihood=likelihood), SIR.data(seed=2), SIR.params | change, draws=400)
    page = written(fit, tmp_path)
    assert "The fit has converged." in page
    assert expected in page
    assert f"This fit uses the {likelihood} likelihood." in page
    assert ("usually too narrow" in page) == (likelihood != "moments")


def test_an_interrupted_exact_run_of_one_chain(tmp_path, no_pictures):
    problem, draws = scattered(SIR.model, SIR.data(), SIR.params, chains=1)
    attrs = draws.attrs | {"method": "particle", "likelihood": "exact", "interrupted": 1}
    with pytest.warns(lp.LawpalWarning, match="INTERRUPTED"):
        fit = finished(SIR.model, problem, dataclasses.replace(draws, stats={}, attrs=attrs))
    page = written(fit, tmp_path)
    assert "INTERRUPTED" in page
    assert "particle MCMC on the exact likelihood" in page
    assert not re.search("energy|Ranks", page)


def test_a_failure_becomes_a_note_and_a_warning(tmp_path, monkeypatch):
    def broken(_):
        yield blocks.picture(lambda: plt.figure() and 1 / 0, "A ratio. More about it.")
        yield blocks.Text("Still here.")
        raise RuntimeError("<odd>")

    for name in list(sections.SECTIONS)[:-1]:
        monkeypatch.setitem(sections.SECTIONS, name, broken if name == "Estimates" else lambda _: [])
    with pytest.warns(lp.LawpalWarning, match="missing from the report") as caught:
        page = written(example_fit("sir"), tmp_path)
    assert len(caught) == 2
    assert re.search("A ratio.*division by zero.*Still here.*&lt;odd&gt;.*The model file", page, re.S)
    assert not plt.get_fignums()


def test_an_audit_joins_the_verdict(tmp_path, no_pictures):
    fit = example_fit("sir")
    audit = fit.audit(draws=100, particles=100, progress=False)
    page = html.unescape(written(fit, tmp_path, audit=audit))
    assert page.index(audit.verdict) < page.index("<h2>Fit to the data") < page.index("<h2>Audit")


def test_a_bad_place_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(lp.LawpalError, match="Cannot write"):
        example_fit("sir").report(tmp_path / "file" / "report.html")


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (1.5277, 0.32, "1.53"),
        (8.517e-5, 2.9e-5, "0.000085"),
        (123_456, 2_000, "123,500"),
        (-0.001, 1, "0.0"),
        (2, 0, "2"),
    ],
)
def test_numbers_keep_the_digits_that_mean_something(value, spread, text):
    assert blocks.rounded(value, spread) == text


def test_weekly_counts_are_headed_in_weeks():
    weekly = example_fit("weekly, with half steps and a lead-in")
    assert sections.subtitle(weekly._posterior).startswith("7 weeks · ")


def test_a_seasonal_model_has_both_reproduction_numbers(tmp_path, no_pictures):
    model = SIR.model.replace(flows={"S -> I": "beta * (1 + 0.5 * cos(2 * pi * t / 365)) * I / N", "I -> R": "gamma"})
    page = written(fit_about(model, SIR.data(), SIR.params, spread=1e-4), tmp_path)
    first, yearly = (float(number) for number in re.findall(r"<th>R₀.*?</th><td>(.*?)<", page))
    assert (first, yearly) == pytest.approx([0.75 / -math.expm1(-0.2), 0.5 / -math.expm1(-0.2)], rel=0.005)
    assert "R₀ on the first day" in page


@pytest.mark.study
@pytest.mark.slow
def test_a_large_panel_with_a_real_stream_stays_short(tmp_path):
    names = [f"town {number}" for number in range(70)]
    model, params, _ = example(
        {"beta": [0.5] * 70},
        priors={"beta": {"prior": "lognormal(-1, 1)", "strata": "separate"}},
        population=list(range(10_000, 17_000, 100)),
        strata={"names": names},
        observe={
            "cases": {"flow": "S -> I", **REPORTING},
            "index": {"distribution": "normal", "mean": "log(I) - 9", "sd": 0.2},
        },
    )
    data = model.simulate(params, 8, seed=1).isel(replicate=0)
    data["index"][5, 3] += 4
    fit = fit_about(model, data, params, draws=25, spread=0.002)
    with warnings.catch_warnings(action="error", category=lp.LawpalWarning):
        page = written(fit, tmp_path)
    assert list(fit.verdict().outliers.index) == ["6:index[town 3]"]
    assert "Only the largest 6 of the 70 strata" in page
    assert "These estimates are smoothed" in page
    assert page.count("<tr>") < 50
    figure = fit.plot_bands("index")
    assert figure.get_supxlabel() == "Shown: the 24 largest strata of 70."
    assert figure.axes[0].get_ylim()[0] < data["index"].sel(stratum="town 46").min() < 0
    plt.close(figure)


@pytest.mark.filterwarnings("error:.*missing from the report")
def test_a_laplace_fit_has_its_last_section(tmp_path, no_pictures):
    page = written(SIR.model.fit(SIR.data(), method="laplace", seed=1, progress=False), tmp_path)
    assert "Laplace approximation on the moments likelihood" in page
    assert "The model file" in page
