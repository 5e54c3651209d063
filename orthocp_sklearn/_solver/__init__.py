"""From an array to factors."""
