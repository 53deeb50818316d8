"""A user's positions under a run's parameters: on one date, or on all."""
