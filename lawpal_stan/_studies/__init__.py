"""Work that takes many fits of a model. Each study is a package, whose own `__init__` says where to start.

    batch         one fit for each region of a table
    calibration   fits to simulated epidemics, to see whether they recover the truth
    backtest      fits to the counts up to earlier dates, to score the forecasts
    comparison    which of several models predicts the same counts best

All four work in the same way. They check the options of `Model.fit` once and hold them in a `Sampler` (`sampler.py`),
split the work into tasks, and give those to a `Runner` (`runner/`), which runs them in other processes.
"""
