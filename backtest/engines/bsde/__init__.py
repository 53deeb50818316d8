"""The bounds from their backward SDE: forward paths, backward regression, forward again."""
