"""The stages of a run. Each file has a stage's function, and what adds its tasks to a graph."""
