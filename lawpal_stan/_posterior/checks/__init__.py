"""Whether a fitted model suits its counts, and what its estimates rest on."""
