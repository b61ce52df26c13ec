"""Simulation-based calibration: whether fits to simulated epidemics recover the truth."""
