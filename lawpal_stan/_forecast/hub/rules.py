"""Reading a hub's `tasks.json`, in versions 2 to 5 of the hubverse's schema.

The classes follow the file. A hub's `Rules` have a `Round` for each date of submission. A round has one or more
`ModelTask`s, and each lists its targets, the values that its columns (the task ids) may take, and its output types.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from lawpal_stan._base.files import user_path
from lawpal_stan.errors import DataError, suggest

Tasks: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

#: The columns that follow the task ids in every hub.
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
HORIZON, LOCATION = "horizon", "location"

_END_DATE_COLUMNS = ("target_end_date", "target_date")
_UNIT_DAYS = {"day": 1, "week": 7}


def label(value: Any) -> str:
    """Write a value as text in a standard form, so that values from JSON and from a table can be compared.

    A missing value becomes "", 1.0 becomes "1", and a timestamp at midnight becomes its date.
    """
    if pd.isna(value) or value == "NA":
        return ""
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Choices:
    """The values that one column must have and may have, each as `label` writes it."""

    required: tuple[str, ...]
    allowed: tuple[str, ...]  # the required values, and then the optional ones

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> Choices:
        required, optional = (tuple(map(label, entry.get(key) or ())) for key in ("required", "optional"))
        return cls(required, required + optional) if required or optional else EMPTY_COLUMN

    @property
    def must_be_empty(self) -> bool:
        return self.allowed == EMPTY_COLUMN.allowed


#: The choices of a column for which the hub lists no values. Its cells must be empty.
EMPTY_COLUMN = Choices(required=(), allowed=("",))


@dataclass(frozen=True)
class OutputType:
    """A hub's rules for one output type, such as "quantile" or "sample"."""

    is_required: bool
    ids: Choices  # for the column `output_type_id`, such as the levels of the quantiles
    samples: tuple[int, int] | None  # for samples, whose ids are free: the fewest and the most for each task
    is_whole: bool  # whether the values must be whole numbers
    bounds: tuple[float, float]  # the lowest and highest value allowed

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> OutputType:
        ids, value = Choices.read(entry.get("output_type_id") or {}), entry["value"]
        sampling = entry.get("output_type_id_params") or {}
        return cls(
            # Versions of the schema say this in different places, or only by requiring some of the ids.
            is_required=entry.get("is_required", sampling.get("is_required", bool(ids.required))),
            ids=ids,
            samples=(sampling["min_samples_per_task"], sampling["max_samples_per_task"]) if sampling else None,
            is_whole=value["type"] == "integer",
            bounds=(value.get("minimum", -math.inf), value.get("maximum", math.inf)),
        )


@dataclass(frozen=True)
class HubTarget:
    """A quantity that a hub asks for, such as weekly admissions with influenza."""

    keys: dict[str, str]  # the task ids that identify it, such as {"target": "wk inc flu hosp"}
    step_days: int | None  # the days from one horizon to the next; None unless it has horizons of days or weeks


@dataclass(frozen=True)
class ModelTask:
    """Some targets of a round, with the task ids and output types that they share."""

    task_ids: dict[str, Choices]
    output_types: dict[str, OutputType]
    targets: dict[str, HubTarget]

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> ModelTask:
        targets = {}
        for target in entry["target_metadata"]:
            written = (target.get("target_keys") or {}).items()
            keys = {column: label(value[0] if isinstance(value, list) else value) for column, value in written}
            step_days = _UNIT_DAYS.get(target.get("time_unit")) if target["is_step_ahead"] else None
            # Users know a target by what stands in the table. One that takes several columns, or none, goes by its id.
            name = next(iter(keys.values())) if len(keys) == 1 else target["target_id"]
            targets[name] = HubTarget(keys, step_days)
        return cls(
            {column: Choices.read(values) for column, values in entry["task_ids"].items()},
            {name: OutputType.read(output) for name, output in entry["output_type"].items()},
            targets,
        )


@dataclass(frozen=True)
class Round:
    """One call for forecasts, usually a week's. A submission is for one round."""

    name: str  # usually its reference date
    column: str | None  # the task id that holds the round's name, or None if only the file's name does
    tasks: tuple[ModelTask, ...]

    @property
    def task_ids(self) -> list[str]:
        """The columns of a submission that come before `OUTPUT_COLUMNS`, in the hub's order."""
        return list(dict.fromkeys(column for task in self.tasks for column in task.task_ids))

    @property
    def end_date_column(self) -> str | None:
        return next((column for column in _END_DATE_COLUMNS if column in self.task_ids), None)

    @property
    def targets(self) -> dict[str, ModelTask]:
        """The name of each target, with the task that it belongs to."""
        return {name: task for task in self.tasks for name in task.targets}

    def task_of(self, target: str) -> ModelTask:
        if target not in self.targets:
            raise DataError(f'The round {self.name} has no target "{target}"{suggest(target, self.targets)}')
        return self.targets[target]


@dataclass(frozen=True)
class Rules:
    """All the rounds of a hub, sorted by name. Names are dates in ISO form, so that is their order in time."""

    rounds: dict[str, Round]

    @classmethod
    def read(cls, tasks: Tasks) -> Rules:
        """Read the rules from the path of a `tasks.json`, or from its parsed contents."""
        try:
            written = tasks if isinstance(tasks, Mapping) else json.loads(user_path(tasks).read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise DataError(f"tasks: cannot read {tasks} as JSON: {error}") from None
        try:
            rounds = {each.name: each for entry in written["rounds"] for each in _read_rounds(entry)}
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            fault = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise DataError(f"tasks: this is not the tasks.json of a hub: {fault}.") from None
        if not rounds:
            raise DataError("tasks: the hub has no rounds.")
        return cls(dict(sorted(rounds.items())))

    def round(self, name: str) -> Round:
        if name not in self.rounds:
            earlier = [each for each in self.rounds if each < name]
            nearest = earlier[-1:] + self._names_after(name)[:1]
            raise DataError(f"The hub has no round {name}. The nearest: {' and '.join(nearest)}.")
        return self.rounds[name]

    def round_after(self, last_day: pd.Timestamp) -> Round:
        """Return the first round after the last day of the data, which must be within a week of that day."""
        later = self._names_after(label(last_day))
        if not later or later[0] > label(last_day + pd.Timedelta(days=7)):
            nearest = f"Its next is {later[0]}" if later else f"Its last is {max(self.rounds)}"
            raise DataError(
                f"The hub has no round in the week after {label(last_day)}, when the data end. {nearest}. "
                "To choose one, give its reference date."
            )
        return self.rounds[later[0]]

    def _names_after(self, name: str) -> list[str]:
        return [each for each in self.rounds if each > name]


def _read_rounds(entry: Mapping[str, Any]) -> list[Round]:
    """Read one entry of the file's "rounds". It usually stands for many rounds, one on each of its reference dates."""
    tasks = tuple(map(ModelTask.read, entry["model_tasks"]))
    if not entry["round_id_from_variable"]:
        return [Round(label(entry["round_id"]), None, tasks)]
    column = entry["round_id"]
    names = dict.fromkeys(name for task in tasks for name in task.task_ids[column].allowed)
    return [Round(name, column, tuple(t for t in tasks if name in t.task_ids[column].allowed)) for name in names]
