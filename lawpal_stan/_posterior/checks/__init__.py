"""Checks of whether a fitted model suits its counts, and of what its estimates rest on.

Start with `verdict.judge`, which gathers a `Finding` for each fault from four modules:

- `residuals` looks for single counts, and stretches of them, that depart from their one-step predictions.
- `calibration` tests the centre, spread and independence of those predictions as a whole.
- `epidemics` compares the counts with whole simulated epidemics.
- `priors` looks for estimates that conflict with their priors, or rest on them.

They take their remedies from `advice`, and their levels from `_posterior/false_alarms.py`. After an exact fit,
`filter_error` sets aside what is only an error of the approximate filter.

`sensitivity` is a further check of the priors, which runs only on request. `terms` serves the comparison of models.
"""
