"""The fitted model, and its uses: projecting, filling gaps and scoring."""
