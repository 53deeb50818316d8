"""Which quotes a study prices, and under which parameters."""
