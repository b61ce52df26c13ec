"""Parsing and simplifying. tests/simulation/test_operations.py checks each operation and its derivatives."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lawpal_stan import ModelError
from lawpal_stan._description.expressions import ZERO, call, derivative, evaluate, nodes, symbol
from lawpal_stan._description.parser import parse

X, Y = 0.3, 1.7


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - x - y", 1 - X - Y),
        ("1 / x / y", 1 / X / Y),
        ("-x^2", -(X**2)),
        ("2^x^y", 2 ** (X**Y)),
        ("y ** -x * 3", 3 * Y**-X),
        ("1_000 + .5e1 + 2.", 1007),
        ("x − y", X - Y),
        ("0 - x * -1 + (1 / y) * x + -y", X + X / Y - Y),
        ("abs(x - y) + square(y) + fmin(x, y) + pi()", Y + Y**2 + math.pi),
        ("(x < 0.3) + 2 * (x <= 0.3) + 4 * (x > 0.3) + 8 * (x >= 0.3) + 16 * (x < y) + 32 * (x > y)", 26),
    ],
)
def test_text_means_what_it_does_in_mathematics(text, value):
    assert evaluate(parse(text, "here", symbol), {"x": X, "y": Y}) == pytest.approx(value)


def test_a_derivative_passes_through_a_sum_over_nodes():
    x = symbol("x")
    assert evaluate(derivative(call("sum", nodes([1, 2, 4]) * x * x + x), "x"), {"x": 3.0}) == 7 * 6 + 3


def test_a_derivative_by_something_absent_is_zero():
    assert derivative(parse("exp(x) / (1 + x)", "here", symbol), "y") is ZERO


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "0.0", "1.0", "2.5"]),
    lambda part: st.one_of(
        st.builds("({} {} {})".format, part, st.sampled_from("+-*/"), part), st.builds("-{}".format, part)
    ),
    max_leaves=8,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(ARITHMETIC)
def test_simplifying_keeps_the_value(text):
    try:
        expected = eval(text, {"x": X, "y": Y})
    except ZeroDivisionError:
        return
    assert evaluate(parse(text, "here", symbol), {"x": np.float64(X), "y": np.float64(Y)}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected a number or a name"),
        ("2 x", "expected an operator"),
        ("(x", r'expected "\)"'),
        ("0,5", "expected an operator"),
        ("x < y < 2", "expected an operator"),
        ("exq(x)", 'did you mean "exp"'),
        ("min(x)", "takes 2"),
        ("x / 0", "division by zero"),
        ("log(-1) * x", "undefined"),
        ("after(x)", "a date in quotes"),
        ("after('2021-02-30')", "a date in quotes"),
        ("__import__('os').getcwd()", "unknown function"),
        ("x.real", "expected an operator"),
        ("x; target += 1", "expected an operator"),
        ("x /* comment */", "expected a number or a name"),
        ("(" * 60 + "x" + ")" * 60, "nested more than 50"),
        ("x" + " + y" * 200, "100 operations deep"),
        ("x" * 6000, "5,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_place(text, message):
    with pytest.raises(ModelError, match=f"^here: .*{message}"):
        parse(text, "here", symbol)
