"""One option: its price, bounds and formula-optimal interval, by whichever engine suits it."""
