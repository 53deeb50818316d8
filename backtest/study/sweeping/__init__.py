"""A sweep: many variants of a study, as ordinary runs on one cluster."""
