"""Work that takes many fits: batches, calibrations, backtests and comparisons."""
