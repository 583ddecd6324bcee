"""Reads signals over time from tables as people save them. What is ambiguous is a `DataError`."""

from pidflow.tables.reading import Column, Table, read_table

__all__ = ["Column", "Table", "read_table"]
