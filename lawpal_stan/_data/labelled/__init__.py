"""Tables whose rows are labelled by stratum and not by time: tables of strata, and matrices between strata."""

from lawpal_stan._data.labelled.matrices import read_matrix
from lawpal_stan._data.labelled.strata import LabelledTable

__all__ = ["LabelledTable", "read_matrix"]
