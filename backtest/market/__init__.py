"""Files in, plain tables out: index, quotes, rates, dividends."""
