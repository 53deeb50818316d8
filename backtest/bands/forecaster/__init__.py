"""Forecasts of quotes from earlier ones: what the informed benchmark and the conformal band share.

`surface` smooths a date's quotes, `carrying` takes them to a later date's contracts, `prediction`
forecasts those, `margins` turns that into a band with a given coverage, and `online` learns date by
date. Whatever passes from one date to the next is learnt on a sample, so its cost is fixed.
"""
