"""The model of reporting: how a count grows, or shrinks, as it gets older. Nowcasts and `revised` streams share it.

revisions.py   the changes between one release and the next, which are all that is learned from
growth.py      the expected growth at each age, and how far counts stray from it; start here
weekdays.py    how the day of the week and holidays speed reports up or hold them back
    drift.py       a last correction, for what the latest releases show
    packing.py     the form in which a fit keeps its triangle
"""
