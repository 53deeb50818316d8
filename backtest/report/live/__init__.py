"""What the dashboard's page and `backtest view` show. Both read it from the run's folder."""
