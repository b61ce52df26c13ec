"""A prior is shown as the user wrote it, and its spelling changes nothing else."""

import html
import pickle
import re

import pytest

import lawpal_stan as lp
from lawpal_stan._description.priors import parse_prior
from lawpal_stan._views.report import blocks, sections
from tests.description.models import PARAMS, TWO, sir
from tests.fits import fit_about

BETA = "lognormal(log(0.5), 0.75)"


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        (BETA, BETA),
        ("uniform(0, 1) T[1/5, ]", "uniform(0, 1) T[1/5, ]"),
        ("normal(0.123456789, 1e-3)T[0,]", "normal(0.123456789, 1e-3)T[0,]"),
        (" gamma(2,\n\t1 / 3) ;\n", "gamma(2, 1 / 3)"),
    ],
)
def test_a_prior_prints_as_written_on_one_line(written, shown):
    prior = parse_prior(written, "here")
    assert str(prior) == str(pickle.loads(pickle.dumps(prior))) == shown
    assert parse_prior(shown, "here") == prior


def test_two_spellings_are_one_prior_and_one_stan_program():
    first, second = "gamma(2, 1 / 4)", "gamma(2.0, 0.25)"
    assert len({parse_prior(first, "here"), parse_prior(second, "here")}) == 1
    assert sir(priors={"beta": first}).stan_code() == sir(priors={"beta": second}).stan_code()


def test_an_error_quotes_the_prior_as_written():
    with pytest.raises(lp.LawpalError, match=re.escape(f"its prior {BETA}.")):
        sir(priors={"beta": BETA}).simulate(PARAMS | {"beta": -1}, 5, seed=1)


@pytest.mark.filterwarnings("ignore:The fit has not converged")  # Its few draws are not from a sampler.
def test_the_report_of_a_saved_fit_shows_every_kind_of_prior_as_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "picture", lambda _, caption: blocks.Text(caption))  # Figures are slow to draw.
    separate, inline, with_markup = "lognormal(log(1 / 5), 0.5)", "normal(0, 1 / 5) T[0, ]", "beta(1 + (0<1), 2)"
    model = sir(
        priors={
            "beta": {"prior": BETA, "strata": "pooled"},
            "gamma": {"prior": separate, "strata": "separate"},
            "mu": with_markup,
        },
        cases={"reporting_sd": inline},
        **TWO,
    )
    params = PARAMS | {"beta": [0.45, 0.55], "gamma": [0.2, 0.2], "cases_reporting_sd": 0.1}
    fit_about(model, model.simulate(params, 12, seed=1), params, draws=25).save(tmp_path / "fit.nc")
    lp.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")

    shown = dict(re.findall(r"<t[hd][^>]*>([^<]*)</t[hd]>\s*<td[^>]*>(\w+\([^<]*)</td>", page))
    expected = {
        "beta_centre": BETA,
        "beta_spread": "normal(0, 0.5) T[0, ]",  # the default, as the manual gives it
        "gamma[a]": separate,
        "gamma[b]": separate,
        "mu": with_markup,
        "cases_reporting_sd": inline,
    }
    assert {name: html.unescape(shown[name]) for name in expected} == expected
    assert "(0<1)" not in page
