"""Simulation-based calibration: whether fits to simulated epidemics recover the parameters that produced them.

Start with `calibration.py`. `replicate.py` simulates and fits one epidemic, and `coverage.py` holds the result.
"""
