"""Counting, listing and sorting things by their names."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

# In the names of files, "1.10" follows "1.9".
WHOLE_NUMBERS = re.compile("([0-9]+)")
_REAL_NUMBERS = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")
# The most labels that a message lists.
_MOST_NAMED = 5


def natural_key(label: Any, numbers: re.Pattern[str] = _REAL_NUMBERS) -> list[Any]:
    """Return a key that puts "day -7" before "day 4", and that before "Day 12"."""
    parts: list[Any] = numbers.split(str(label).casefold())
    parts[1::2] = map(Decimal, parts[1::2])
    return parts


def in_natural_order(labels: Any) -> list[Any]:
    """Sort labels by `natural_key`, and those that tie by their spelling."""
    return sorted(labels, key=lambda label: (natural_key(label), str(label)))


def counted(number: int, noun: str) -> str:
    """Return, say, "1 image" or "1,200 images"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def some(labels: Sequence[Any] | Any) -> str:
    """List the first few labels, for a message."""
    first = [str(label) for label in labels[:_MOST_NAMED]]
    return f"{first} and more" if len(labels) > _MOST_NAMED else str(first)
