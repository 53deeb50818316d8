"""What users open and ask: a run, a sweep, their coverage, comparisons and exports."""
