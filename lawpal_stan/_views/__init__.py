"""What users look at: every plot, and the report."""
