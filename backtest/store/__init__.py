"""The run folder: where it is, who may write to it, and what it holds in each format."""
