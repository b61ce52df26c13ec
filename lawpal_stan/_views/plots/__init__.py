"""All the code that draws figures. Each plot returns a Matplotlib figure, and leaves Matplotlib's settings alone.

Start with `style.py`, which has the colours, the grid of panels and the bands that all figures share.

`fits.py` has a function for each `plot_` method of a `Fit`. It takes the numbers out of the posterior, and passes them
to a module that draws from plain arrays and Datasets: `counts.py`, `residuals.py`, `hidden.py`, `parameters.py` or
`chains.py`. Each of the other modules draws one kind of result, such as a forecast (`fan.py`), a simulation, a
backtest, a calibration or an audit.
"""
