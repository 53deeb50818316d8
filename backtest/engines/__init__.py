"""The ways to a bound. Each is an `Engine`, and only `choice` knows which there are."""
