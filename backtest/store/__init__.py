"""The bytes of a run folder: where it is, who may write to it, and its files in each format."""
