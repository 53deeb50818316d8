"""The PDE solver: the bounds from their control equation, by finite differences."""
