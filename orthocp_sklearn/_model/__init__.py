"""The fitted model, and its uses: projecting, imputing and scoring."""
