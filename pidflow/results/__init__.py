"""Solutions as data, metrics and plots."""
