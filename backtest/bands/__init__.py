"""The bands that a run has."""
