"""Property packages that need no compiled library."""
