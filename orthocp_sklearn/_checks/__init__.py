"""Refusals of bad arguments and impossible requests. It knows no solver."""
