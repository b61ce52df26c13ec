"""The audit, which measures how far a fit's approximate likelihood is from the exact one.

Start with `measure.run_audit`. It runs a particle filter at the posterior draws, and at points beyond them from
`tail_probes`. `verdict` grades those measurements, and `result` holds the outcome.
"""
