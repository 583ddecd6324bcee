"""Case files and sweeps: running flowsheets in batches, and keeping what they give."""
