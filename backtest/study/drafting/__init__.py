"""A first study for a user's files."""
