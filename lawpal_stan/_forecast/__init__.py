"""What a fit says about the future: forecasts, scenarios, updates with new counts, and submissions to hubs.

Start with `forecast.py`. A forecast is a set of simulated epidemics, called paths. Each path takes a draw of the
parameters, runs the filter over the observed counts, draws a hidden state from the filter's mean and covariance
(`state.py`), and runs the exact simulator on from that state. `paths.py` does those steps and gathers the paths into a
Dataset, and `future.py` extends the timeline and the covariates past the data. Months lie on a timeline of days,
so `regrouping.py` gives the Dataset a row for each month.

- `scenarios.py` simulates each path twice, with and without the changes to the model that `changes.py` makes.
- `update.py` reweights a fit's draws for later counts, which `splice.py` joins to the earlier ones, and `pattern.py`
  gives the fit's months or closed days.
- `series.py` picks one quantity out of the Dataset, `summaries.py` summarises it, and `hub/` writes it for a hub.
"""
