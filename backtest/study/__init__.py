"""A backtest: its settings, its quotes, the task of one date, the run and the run folder."""
