"""Declares what a program knows before its filter starts: data, fixed parameters, sampled effects and matrices."""

import numpy as np

from lawpal_stan._description.expressions import Expr
from lawpal_stan._description.parts import CONTACT_ENTRIES, Effect
from lawpal_stan._description.system import FIRST_STEP, NEW_DAY, STEP
from lawpal_stan._problem.effects import CUMULATIVE
from lawpal_stan._problem.problem import Problem
from lawpal_stan._stan.programs.draft import Draft

# Comments for the data that the user did not name.
_MEANINGS = {
    STEP: "the length of a step, in days",
    NEW_DAY: "1 in the first step of each day, else 0",
    FIRST_STEP: "1 in the first step, else 0",
}


class Inputs:
    """Declares each input when it is first asked for, so that a program holds only what it uses."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._system = draft, draft.system

    def by_step(self, node: Expr) -> bool:
        """Return whether an expression has a value for each step."""
        return not node.symbols.isdisjoint(self._system.timed)

    def by_stratum(self, node: Expr) -> bool:
        """Return whether an expression has a value for each stratum."""
        return not node.symbols.isdisjoint(self._system.stratified)

    def kind(self, node: Expr) -> str:
        """Return the Stan type that holds all of an expression's values."""
        if self.by_stratum(node):
            return "matrix[n_strata, n_steps]" if self.by_step(node) else "vector[n_strata]"
        return "vector[n_steps]" if self.by_step(node) else "real"

    def declare(self, node: Expr) -> str:
        """Declare the variable for a symbol, unless it is an estimated parameter, and return its name."""
        draft = self._draft
        name = draft.name(node.name)
        if effect := next((effect for effect in draft.model.effects if effect.unit == node.name), None):
            self._declare_path(effect, name)
        elif node.name not in (parameter.name for parameter in draft.model.estimated):
            by_step, by_stratum = self.by_step(node), self.by_stratum(node)

            def value(problem: Problem) -> np.ndarray:
                shape = (problem.model.n_strata if by_stratum else 1, problem.timeline.n_steps if by_step else 1)
                table = np.broadcast_to(problem.known[node.name][0].T, shape)
                return table[slice(None) if by_stratum else 0, slice(None) if by_step else 0]

            draft.datum(self.kind(node), name, value, self._meaning(node.name))
        return name

    def _meaning(self, symbol: str) -> str:
        if any(symbol == effect.knots for effect in self._draft.model.state_effects):
            return "how many of the effect's intervals begin in each step"
        return _MEANINGS.get(symbol, "")

    def matrix(self, name: str) -> str:
        """Declare the matrix of a sum over strata or of a transfer, and return the text that stands for it."""
        draft = self._draft
        if name == "total":
            return "rep_matrix(1, n_strata, n_strata)"
        variable = draft.name(name, f"#{name}")
        if name != "contact" or CONTACT_ENTRIES not in draft.model.parameters:
            return draft.datum("matrix[n_strata, n_strata]", variable, lambda problem: problem.matrix(name, {})[0])
        if "pair_index" not in draft.getters:
            draft.datum("array[n_strata * n_strata] int", "pair_index", lambda p: p.pair_index.ravel("F") + 1)
            entries = f"{draft.name(CONTACT_ENTRIES)}[pair_index]"
            draft.before.add(f"matrix[n_strata, n_strata] {variable} = to_matrix({entries}, n_strata, n_strata);")
        return variable

    def _declare_path(self, effect: Effect, name: str) -> None:
        """Declare a sampled effect's path, which at each step is a weighted sum of a few of its knots."""
        draft = self._draft
        draft.include("lawpal.stan")
        n_terms = draft.name(f"#n_{effect.name}_terms")
        index, weight = (draft.name(f"#{effect.name}_{part}") for part in ("index", "weight"))
        draft.datum("int", n_terms, lambda problem: len(problem.bases[effect.name].index))
        draft.datum(f"array[{n_terms}, n_steps] int", index, lambda problem: problem.bases[effect.name].index + 1)
        draft.datum(f"array[{n_terms}] vector[n_steps]", weight, lambda problem: problem.bases[effect.name].weight)
        deviates = f"col({draft.name(effect.deviates)}, k)" if effect.by_stratum else draft.name(effect.deviates)
        knots = f"cumulative_sum({deviates})" if effect.kind in CUMULATIVE else deviates
        path = f"lawpal_blend({knots}, {index}, {weight})"
        if effect.by_stratum:
            draft.before.add(f"matrix[n_strata, n_steps] {name};")
            with draft.before.block("for (k in 1:n_strata)"):
                draft.before.add(f"{name}[k] = {path}';")
        else:
            draft.before.add(f"vector[n_steps] {name} = {path};")
