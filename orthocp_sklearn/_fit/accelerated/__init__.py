"""What the default solver adds to the paper, to get there sooner."""
