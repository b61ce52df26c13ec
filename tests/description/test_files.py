"""Model files, copies and equality."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.description.models import CASES, FLOWS, sir
from tests.examples import EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_saved_model_is_the_same_down_to_the_order_of_its_parameters(name, tmp_path):
    model = EXAMPLES[name].model
    model.to_file(tmp_path / "model.toml")
    for twin in (lp.Model.from_file(tmp_path / "model.toml"), pickle.loads(pickle.dumps(model))):
        assert (twin, hash(twin), twin.parameters) == (model, hash(model), model.parameters)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(encoding, newline, tmp_path):
    model = sir(title='Zürich "2020"', rate="β * beta * I / N", priors={"β": {"prior": "beta(1, 1)"}})
    (tmp_path / "model.toml").write_text(model.to_toml(), encoding=encoding, newline=newline)
    assert lp.Model.from_file(tmp_path / "model.toml") == model


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "population: the model needs this"),
        (b"population = 1\n[flows]\nS -> I = beta\n", 'line 3.* in "S -> I = beta".*straight quotes'),
        ('\ntitle = "Zürich"'.encode("cp1252"), "line 2 is not UTF-8"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * 1_000_001, "limit of 1,000,000 bytes"),
        (None, "Cannot read the model file"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_explained(content, message, tmp_path):
    if content is not None:
        (tmp_path / "model.toml").write_bytes(content)
    with pytest.raises(lp.ModelError, match=message):
        lp.Model.from_file(tmp_path / "model.toml")


def test_a_large_matrix_is_written_with_a_row_to_a_line_and_opens_again(tmp_path):
    contact = np.random.default_rng(1).random((373, 373)) ** 9
    strata = {"names": [f"area {number}" for number in range(373)], "contact": contact.tolist()}
    model = sir(rate="beta * contact(I / N)", strata=strata, population=[1000] * 373, covariance="within_strata")
    model.to_file(tmp_path / "model.toml")
    lines = (tmp_path / "model.toml").read_text().splitlines()
    assert f"    {contact[5].tolist()}," in lines
    assert len(lines) < 3 * 373
    assert lp.Model.from_file(tmp_path / "model.toml").to_dict() == model.to_dict()


def test_no_break_spaces_from_a_web_page():
    assert lp.Model.from_toml(sir().to_toml().replace(" = ", "\N{NO-BREAK SPACE}= ")) == sir()


@pytest.mark.filterwarnings("ignore:.*everyone else starts in")
def test_the_order_of_flows_matters_since_the_first_holds_everyone():
    flows = FLOWS | {"R -> S": 0.1}
    assert sir(flows=flows) != sir(flows=dict(reversed(flows.items())))


def test_a_model_cannot_be_changed_from_outside():
    flows = dict(FLOWS)
    model = sir(flows=flows)
    flows["I -> R"] = model.to_dict()["flows"]["I -> R"] = 7
    assert model == sir()


@pytest.mark.filterwarnings("error")
def test_replace():
    model = sir(step=0.5)
    assert model.replace(step=None) == sir()
    assert model.replace(parameters={"gamma": 0.2}) == sir(step=0.5, priors={"gamma": 0.2})
    assert model.replace(parameters=pd.Series({"beta": 0.5, "gamma": 0.2})).parameters == ("mu",)
    assert model.replace(observe={"cases": CASES | {"reporting": 1}}).parameters == ("beta", "gamma")
    defined = model.replace(define={"beta": "r * gamma"}, parameters={"r": "gamma(4, 2)"})
    assert defined.parameters == ("gamma", "mu", "r")
    assert defined.replace(parameters={"beta": 0.3}).parameters == ("gamma", "mu")
    assert model == sir(step=0.5)


def test_replace_warns_of_a_misspelt_parameter_and_of_a_define_left_behind():
    with pytest.warns(lp.LawpalWarning, match="gama"):
        sir().replace(parameters={"gama": 0.2})
    with pytest.warns(lp.LawpalWarning, match="alpha, control_day, width"):
        lp.models.seir_control(1000).replace(flows=lp.models.seir(1000).to_dict()["flows"])
