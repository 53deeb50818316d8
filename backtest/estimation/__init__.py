"""Parameters and their errors from daily realised variance."""
