"""The paper: Algorithm 1 for the start, and epsilon-ALS."""
