"""Turning a table into a labelled tensor."""

from .pivoting import from_table

__all__ = ["from_table"]
