"""Loading the scripts in workflows/, and reading back the tables and figures that they make."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

WORKFLOWS = Path(__file__).parents[2] / "workflows"

# An empty chart has no coloured pixels, and a legend alone has about 0.1% of them.
_LEAST_SHARE_IN_COLOUR = 0.005


def script(name):
    """The names that a script defines. It finds its neighbours as it would if it were run by `python`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend((WORKFLOWS / name).parent)
        return runpy.run_path(str(WORKFLOWS / name))


def markdown_tables(text):
    """Each table in the text, as a DataFrame whose index is its first column. Columns of numbers become numbers."""
    tables = []
    for block in re.findall(r"(?:^\|.*\|\n)+", text, re.M):
        header, _, *rows = (
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in block.splitlines()
        )
        tables.append(pd.DataFrame(rows, columns=header).apply(_numbers_if_all_are).set_index(header[0]))
    return tables


def _numbers_if_all_are(column):
    try:
        return column.astype(float)
    except ValueError:
        return column


def means_and_sds(column):
    """The two numbers in cells such as "1.53 (0.33)". They are NaN where a cell has another form."""
    parts = column.str.extract(r"(.*) \((.*)\)").astype(float)
    return parts[0], parts[1]


def assert_all_below(values, limit):
    """Fails on a NaN, which pandas' `max` would skip, and on no values, for which `all` would be true."""
    assert np.size(values) > 0
    assert np.all(np.asarray(values, dtype=float) < limit), values


def assert_shows_data(figure_file):
    """Axes and labels are black or grey, so a figure with too little colour has nothing drawn in it."""
    pixels = plt.imread(figure_file)[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.05).mean() > _LEAST_SHARE_IN_COLOUR
