import numpy as np
import pandas as pd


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
