"""Simulated markets, written as the files that a user would have."""

from backtest.demo.daily import write_chains_demo
from backtest.demo.weekly import STUDY, write_demo

__all__ = ["STUDY", "write_chains_demo", "write_demo"]
