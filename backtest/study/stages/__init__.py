"""The stages of a run, in order: ingest, fit, plan, price, learn, reduce."""
