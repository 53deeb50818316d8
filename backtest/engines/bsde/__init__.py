"""The bounds from their backward SDE: simulate paths, regress backward, value on new paths."""
