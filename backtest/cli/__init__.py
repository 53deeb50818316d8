"""The command `backtest`. Commands import late, so that help is quick."""
