"""What a single cell may be: a name, a number, a date, or a mark of a missing value."""
