"""Each pair of features is in some case, or else is listed in the manual and refused with advice that works."""

import re
from itertools import combinations
from pathlib import Path

import pytest

import lawpal_stan as lp
from lawpal_stan._description.effects import _KINDS
from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.reading import LIKELIHOODS
from lawpal_stan._inference.methods import _SAMPLERS
from tests.common.cases import CASES
from tests.common.covering import completed, is_case, pairs_in, smallest_case
from tests.common.features import FEATURES
from tests.common.outbreak import Outbreak, model_keys
from tests.common.running import CASES_OF_CHECKS
from tests.common.unsupported import UNSUPPORTED, UNSUPPORTED_PAIRS

OF_STRATA = ("contact", "moves", "within strata", "total")


def uncovered(cases):
    """Return the pairs that are in no case, and that nothing excuses."""
    meaningless = [{one, other} for one in ("no strata", "panel") for other in OF_STRATA] + [{"no strata", "pooled"}]
    return [
        (one, other)
        for one, other in combinations(FEATURES, 2)
        if not any(one in case and other in case for case in cases)
        and not (FEATURES[one].axis and FEATURES[one].axis == FEATURES[other].axis)
        and {one, other} not in [*meaningless, *UNSUPPORTED_PAIRS]
    ]


def test_every_pair_of_features_is_in_some_case():
    assert all(map(is_case, CASES))
    assert uncovered(CASES) == []


def test_a_feature_that_no_case_lists_is_added_to_them():
    without = [case - {"doses"} for case in CASES]
    assert ("days", "doses") in uncovered(without)
    assert uncovered(completed(without)) == []
    assert all(map(is_case, completed(without)))


def test_every_check_meets_every_feature():
    for cases in CASES_OF_CHECKS.values():
        assert set().union(*cases) == set(FEATURES)


def test_the_features_have_every_row_of_the_packages_tables():
    models = [model_keys(case) for case in CASES]
    streams = [stream for keys in models for stream in keys["observe"].values()]
    assert {stream.get("distribution", "binomial") for stream in streams} == set(FAMILIES)
    assert {effect["kind"] for keys in models for effect in keys.get("effects", {}).values()} == set(_KINDS)
    assert {keys.get("likelihood", "moments") for keys in models} == set(LIKELIHOODS)
    assert {feature.fitting["method"] for feature in FEATURES.values() if feature.fitting} == set(_SAMPLERS)


def test_each_case_has_the_features_that_it_declares():
    for case in CASES:
        keys = model_keys(case)
        for name in case:
            wanted = FEATURES[name].stream_keys.items()
            assert any(wanted <= stream.items() for stream in keys["observe"].values()), name
        model = lp.Model(**keys)
        assert model.likelihood in case
        assert bool(model.strata) != ("no strata" in case)


def test_the_manual_lists_the_same_unsupported_pairs():
    page = (Path(__file__).parents[2] / "docs" / "combining.md").read_text(encoding="utf-8")
    _header, *rows = re.findall(r"^\| (.*) \| .* \|$", page, re.MULTILINE)
    assert rows == [row.title for row in UNSUPPORTED]


def posed(names):
    """Do all that comes before fitting: make the model, read its counts, and lay out its parameters."""
    outbreak = Outbreak(names)
    return outbreak.model.stan_data(outbreak.read(5))


@pytest.mark.parametrize("row", UNSUPPORTED, ids=lambda row: f"{row.first[0]} and {row.second[0]}")
def test_an_unsupported_pair_is_refused_with_advice_that_works(row):
    # Each feature is tried at least once. The pairs of one row are all refused by the same line of code.
    for at in range(max(len(row.first), len(row.second))):
        first, second = row.first[at % len(row.first)], row.second[at % len(row.second)]
        names = smallest_case(frozenset({first, second}), allowing=row.pairs)
        with pytest.raises(lp.LawpalError, match=row.refusal):
            posed(names)
        advised = names - {first} | ({row.instead} if row.instead else set())
        assert pairs_in(advised).isdisjoint(UNSUPPORTED_PAIRS)
        assert posed(advised)
