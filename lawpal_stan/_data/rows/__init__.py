"""What the columns and rows of a table mean: which columns hold times and counts, and when each row belongs.

`selection.py` chooses the columns, `row_times.py` gives each row its time, and `as_of.py` says which rows had been
published by a given day.
"""
