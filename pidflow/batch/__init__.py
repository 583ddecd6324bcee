"""Running flowsheets by name or path, and keeping what they give."""
