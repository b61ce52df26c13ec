import io
import json
import re
import shlex
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lawpal_stan._cli import main

FAULTS = Path(__file__).parent / "faults"


@dataclass
class Answer:
    """What a command printed and said."""

    arguments: list[str]
    status: int
    out: str
    said: str

    @property
    def counts(self):
        return pd.read_csv(io.StringIO(self.out), index_col=0).iloc[:, 0].dropna().to_dict()

    @property
    def json(self):
        assert not self.status, self.said
        return json.loads(self.out)

    def advice(self, condition):
        """The flags in the clause that opens with these words."""
        clause = re.search(rf"{condition}.*?(?=\.\s|;|:)", self.said)
        assert clause, self.said
        return shlex.split(" ".join(re.findall(r"--[\w-]+(?: (?!and\b|in\b|alone\b|or\b)[\w,]+)?", clause[0])))


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop, warnings.catch_warnings(action="always"):
        main(list(arguments))
    return Answer(list(arguments), stop.value.code, *capsys.readouterr())


def daily(*cells, start="2020-03-01", delimiter=","):
    """The text of a two-column file. A cell of None has no row."""
    days = pd.date_range(start, periods=len(cells)).strftime("%Y-%m-%d")
    rows = [f"{day}{delimiter}{cell}\n" for day, cell in zip(days, cells, strict=True) if cell is not None]
    return f"date{delimiter}cases\n" + "".join(rows)


def dated(*labels, header="date"):
    """The text of a file with these dates, and the counts 3, 2, 1 over and over."""
    return f"{header}\tcases\n" + "".join(f"{label}\t{3 - row % 3}\n" for row, label in enumerate(labels))


def values(series):
    return [None if np.isnan(value) else value for value in series]


def days(counts):
    return list(counts.index.strftime("%Y-%m-%d"))
