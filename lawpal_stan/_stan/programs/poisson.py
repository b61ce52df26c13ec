"""The loop of the filters that carry means alone: `bounded`, `published` and PAL. Each state is a variable."""

from lawpal_stan._description.expressions import TINY
from lawpal_stan._description.system import StreamModel
from lawpal_stan._stan.programs.draft import Draft
from lawpal_stan._stan.programs.streams import Observation, opens, refuse_overfull_start
from lawpal_stan._stan.programs.terms import Terms


class PoissonWriter:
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
                with loop.block(f"if ({opens(draft, stream)}[n])"):
                    loop.add(
                        f"{self._states[stream.counter]} = {'rep_vector(0, n_strata)' if draft.model.strata else 0};"
                    )
        loop.paragraph("Predict.")
        self._write_moves()
        for stream in system.streams:
            loop.paragraph("Score the count, and correct what was counted.")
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
        """Counted compartments grow in proportion. Of a counted flow, only the present step's part can still change."""
        draft, states, k = self._draft, self._states, "[k]" if self._draft.model.strata else ""
        if stream.counter is None:
            grown = [(states[index], states[index]) for index in stream.counted]
        else:
            counting = [(name, move.targets) for name, move in self._moves if stream.counter in move.targets]
            grown = [(states[at], name) for name, targets in counting for at in targets if at != stream.counter]
        observation = Observation(draft, self._terms, stream)
        with observation.where_present():
            draft.loop.add(f"real counted = {' + '.join(states[index] + k for index in stream.counted)};")
            observation.score(reportable := observation.thinned("counted"))
            if grown:
                draft.loop.add(f"real gain = ({draft.local.update}[2] - {reportable}) / (counted + {TINY});")
            draft.loop.add(*(f"{state}{k} += gain * {part}{k};" for state, part in grown))
