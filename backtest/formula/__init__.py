"""Closed and semi-closed forms: Black-Scholes, Heston, and the formula-optimal interval."""
