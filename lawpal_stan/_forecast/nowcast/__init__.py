"""Nowcasts: what recent periods will hold once their late reports are in. Start with `nowcaster.py`.

How complete each count is comes from the model of reporting, in `_problem/reporting`. From there:

    level.py       how many cases each period really had, going by its own count and by its neighbours'
    outlook.py     what each count is therefore expected to gain, and to lose
    errors.py      how wrong such outlooks have been, and joint draws that are as wrong
    nowcaster.py   the checks, and the draws as a DataArray
    epidemic.py    the same for a fit, whose epidemic takes the place of the trend
    summaries.py   quantiles of the draws
"""
