"""Parameters and their errors: from daily realised variance, or from earlier option quotes."""
