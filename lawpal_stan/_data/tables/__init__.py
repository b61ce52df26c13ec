"""From any source to a `CellTable`: named columns of cells that have not yet been interpreted.

`opening.open_table` is the only way in. It takes a path, an open file or a Python object.
"""
