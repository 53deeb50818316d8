"""The model, the uncertainty about it, payoffs and the state in which they are priced."""
