"""Parameters and their standard errors, from realised variance or from earlier option quotes."""
