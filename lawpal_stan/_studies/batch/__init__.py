"""Many fits of one model: to each region of a file (`regions.py`), or to simulated epidemics (`calibration.py`)."""
