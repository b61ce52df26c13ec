"""The three models of the speed benchmark, each with its counts and with the data for its hand-written programs."""

from typing import Any, NamedTuple

import numpy as np

import lawpal_stan as lp


class Case(NamedTuple):
    """A model with its counts, and with the same counts as the hand-written Stan programs take them."""

    model: lp.Model
    counts: Any
    point: dict[str, Any]  # near the posterior: gradients are timed here, and the other programs start around it
    family: str  # "swiss" or "seirs", which begins the names of its Stan files
    stan_data: dict[str, Any]


def swiss() -> Case:
    counts = lp.datasets.swiss_covid()
    point = {"beta": 1.5, "rho": 0.17, "gamma": 0.33, "alpha": 0.09, "b_raw": 0.25, "d": 3.2, "mu": 0.42}
    point |= {"i0": 33, "e0": 19, "sigma": 0.14}
    data = {"n_days": len(counts), "cases": np.asarray(counts, dtype=int), "population": 8_570_000}
    return Case(lp.models.swiss_covid(), counts, point, "swiss", data)


def long() -> Case:
    return _seirs(730, [1_000_000], [[1.0]], [0.35])


def stratified() -> Case:
    contact = [[0.7, 0.3, 0.1], [0.2, 0.6, 0.2], [0.05, 0.4, 0.5]]
    return _seirs(100, [200_000, 600_000, 200_000], contact, [0.5, 0.45, 0.35])


def _seirs(days: int, population: list[int], contact: list[list[float]], beta: list[float]) -> Case:
    """Return a seasonal SEIRS model, with counts that are simulated from it."""
    is_stratified = len(population) > 1
    model = lp.Model(
        population=population if is_stratified else population[0],
        **({"strata": {"names": ["young", "adult", "old"], "contact": contact}} if is_stratified else {}),
        flows={
            "S -> E": f"(1 + 0.15 * cos(2 * pi * t / 365)) * beta * {'contact(I / N)' if is_stratified else 'I / N'}",
            "E -> I": "rho",
            "I -> R": "gamma",
            "R -> S": 0.01,
        },
        initial={"E": "i0", "I": "i0"},
        observe={"cases": {"flow": "E -> I", "reporting": "mu", "reporting_sd": "sigma"}},
        parameters={
            "beta": {"prior": "lognormal(-1, 0.5)", "strata": "separate"} if is_stratified else "lognormal(-1, 0.5)",
            "rho": "lognormal(-1.2, 0.2)",
            "gamma": "lognormal(-1.5, 0.2)",
            "i0": "lognormal(4, 0.5)",
            "mu": "beta(2, 2)",
            "sigma": "normal(0, 0.2) T[0, ]",
        },
    )
    point = {"beta": beta if is_stratified else beta[0], "rho": 0.3, "gamma": 0.22, "i0": 60, "mu": 0.5, "sigma": 0.1}
    counts = model.simulate(point, periods=days, seed=1).isel(replicate=0)
    cases = counts["cases"].to_numpy().astype(int).reshape(days, -1)
    data = {"n_days": days, "n_strata": len(population), "cases": cases, "population": population, "contact": contact}
    return Case(model, counts, point, "seirs", data)


CASES = {"swiss": swiss, "long": long, "stratified": stratified}
