"""The experiments of Cohen and Tegnér (2018): printed, ours by the same method, and converged."""
