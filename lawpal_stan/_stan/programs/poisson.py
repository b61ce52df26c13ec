"""Writes the filters that follow only the mean of each state: `bounded`, `published` and `pal`."""

from lawpal_stan._description.expressions import TINY
from lawpal_stan._description.system import StreamModel
from lawpal_stan._stan.programs.draft import Draft
from lawpal_stan._stan.programs.streams import (
    EMPTYING_COMMENT,
    Observation,
    declare_opens,
    refuse_overfull_start,
    scoring_comment,
)
from lawpal_stan._stan.programs.terms import Terms


class PoissonWriter:
    """Adds such a filter to a draft.

    It takes the states to be independent Poisson counts, and gives each a variable.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft, self._system = draft, draft.system
        self._terms = Terms(draft, draft.system.trees)
        self._states = [draft.name(state.name) for state in draft.system.states]
        self._moves = [(draft.name(move.name, move), move) for move in draft.system.moves]

    def write(self) -> None:
        draft, system, loop = self._draft, self._system, self._draft.loop
        refuse_overfull_start(draft, self._terms)
        draft.start.paragraph("The expected sizes at the start.")
        for name, state in zip(self._states, system.states, strict=True):
            draft.start.add(f"{draft.each} {name} = {self._terms.value(state.initial, in_loop=False)};")
        for stream in system.streams:
            if stream.counter is not None:
                with loop.block(f"if ({declare_opens(draft, stream)}[n])"):
                    zero = "rep_vector(0, n_strata)" if draft.model.strata else "0"
                    loop.add(EMPTYING_COMMENT, f"{self._states[stream.counter]} = {zero};")
        loop.paragraph("Predict: advance the expected sizes by one step.")
        self._write_moves()
        for stream in system.streams:
            loop.paragraph(scoring_comment(draft, stream))
            self._write_correction(stream)

    def _write_moves(self) -> None:
        draft, system, loop = self._draft, self._system, self._draft.loop
        for (name, _), expected in zip(self._moves, system.expected, strict=True):
            loop.add(f"{draft.each} {name} = {self._terms.value(expected)};")
        for index, name in enumerate(self._states):
            gains = " + ".join(text for text, move in self._moves if index in move.targets)
            losses = [text for text, move in self._moves if index == move.source]
            if gains or losses:
                loop.add(f"{name} += {' - '.join([gains, *losses])};" if gains else f"{name} -= {' + '.join(losses)};")

    def _write_correction(self, stream: StreamModel) -> None:
        """Write the scoring of a count, and the correction of the states by it.

        The count changes the expected number of what was counted by some share, `gain`. Counted compartments all change
        by that share. For a counted flow, its targets gain that share of this step's flow only, since the people of
        earlier steps have moved on.
        """
        draft, states, k = self._draft, self._states, "[k]" if self._draft.model.strata else ""
        # Each pair is a state to correct, and the amount of which it gains a share.
        if stream.counter is None:
            corrected = [(states[index], states[index]) for index in stream.counted]
        else:
            counting = [(name, move.targets) for name, move in self._moves if stream.counter in move.targets]
            corrected = [(states[at], name) for name, targets in counting for at in targets if at != stream.counter]
        observation = Observation(draft, self._terms, stream)
        with observation.where_present():
            draft.loop.add(f"real counted = {' + '.join(states[index] + k for index in stream.counted)};")
            observation.score(reportable := observation.thinned("counted"))
            if corrected:
                draft.loop.add(f"real gain = ({draft.local.update}[2] - {reportable}) / (counted + {TINY});")
            draft.loop.add(*(f"{state}{k} += gain * {part}{k};" for state, part in corrected))
