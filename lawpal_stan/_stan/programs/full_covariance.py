"""The `moments` filter for coupled strata, with the covariance of every pair of states.

Each state, move or noise takes one row for each stratum, and those rows lie together.
"""

from collections import defaultdict

from lawpal_stan._description.expressions import symbol
from lawpal_stan._description.system import POPULATION, Entry
from lawpal_stan._stan.programs.moments import MomentsWriter


class FullCovarianceWriter(MomentsWriter):
    def _size(self, count: int) -> str:
        return "n_strata" if count == 1 else f"{count} * n_strata"

    def _at(self, index: int, stratum: str = "") -> str:
        return f"at[{index + 1}{stratum and ', ' + stratum}]"

    def _span(self, first: int, last: int) -> str:
        return self._at(first) if first == last else f"{self._at(first, '1')}:{self._at(last, 'n_strata')}"

    def _write_tables(self) -> None:
        lines, most = self._draft.transformed_data, max(self._n_states, self._n_moves, len(self._system.noises))
        lines.add(f"array[{most}, n_strata] int at;  // the rows of each state or move")
        with lines.block(f"for (n in 1:{most})"), lines.block("for (k in 1:n_strata)"):
            lines.add("at[n, k] = (n - 1) * n_strata + k;")
        super()._write_tables()

    def _around_table(self) -> tuple[str, str]:
        return "lawpal_in_each_stratum(", ", n_strata)"

    def _shares_and_groups(self) -> str:
        population, n = self._terms.value(symbol(POPULATION), in_loop=False), self._n_states
        groups = f"lawpal_in_each_stratum(rep_matrix(1, {n}, {n}), n_strata)"
        return f"state ./ to_vector(rep_matrix({population}, {n})), {groups}"

    def _write_emptying(self, counter: int) -> None:
        loop, at = self._draft.loop, self._at(counter)
        loop.add(f"state[{at}] = rep_vector(0, n_strata);", f"covariance = lawpal_forget(covariance, {at});")

    def _write_move_jacobian(self) -> None:
        """A block is diagonal, unless a move depends on the state through a sum over strata."""
        draft, system, terms = self._draft, self._system, self._terms
        blocks: dict[tuple[int, int], list[tuple[str, bool]]] = defaultdict(list)
        for entry in self._step.move_jacobian:
            if (number := entry.column - self._n_states) < 0:
                constant = terms.is_constant(entry.value)
                diagonal = f"diag_matrix({terms.value(entry.value, in_loop=not constant)})"
                blocks[entry.row, entry.column].append((diagonal, constant))
            for term in (term for term in system.sum_jacobian if term.row == number):
                weights = terms.inputs.matrix(system.sums[number].matrix)
                scaled = f"diag_post_multiply({weights}, {terms.value(term.value)})"
                blocks[entry.row, term.column].append(
                    (f"diag_pre_multiply({terms.value(entry.value)}, {scaled})", False)
                )
        for (row, column), parts in blocks.items():
            place = f"{self._local.jacobian_state}[{self._at(row)}, {self._at(column)}]"
            lines = draft.start if all(constant for _, constant in parts) else draft.loop
            value = " + ".join(text for text, _ in parts)
            lines.add(f"{place} = {value};  // {self._move_names[row]} by {self._names[column]}")

    def _write_noise_entry(self, entry: Entry, columns: str = "", pattern: str = "{}") -> None:
        """All strata take a shared noise from the first stratum's column."""
        if self._system.noises[entry.column].shared:
            super()._write_noise_entry(entry, columns=self._at(entry.column, "1"))
        else:
            super()._write_noise_entry(entry, pattern="diag_matrix({})")

    def _write_prediction(self) -> None:
        super()._write_prediction()
        loop, transfers = self._draft.loop, self._system.transfers
        if transfers:
            loop.paragraph("Those in transit arrive.")
        for transfer in transfers:
            matrix = self._terms.inputs.matrix(transfer.matrix)
            arguments = f"state, {self._at(transfer.source)}, {self._at(transfer.target)}, {matrix}"
            loop.add(
                f"covariance = lawpal_transfer_covariance(covariance, {arguments});",
                f"state = lawpal_transfer({arguments});  // {self._names[transfer.target]}",
            )
