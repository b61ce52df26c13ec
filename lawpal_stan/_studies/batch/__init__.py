"""Batches: one fit of a model to each region of a table. Start with `regions.py`.

`splitting.py` divides the data among the regions, and `region.py` fits one of them in a worker. `store.py` keeps the
results in a folder, from which a stopped batch can resume, and `overview.py` writes the table and page of all regions.
"""
