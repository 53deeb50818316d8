"""A study's keys, and how they are read."""
