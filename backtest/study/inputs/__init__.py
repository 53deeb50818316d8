"""From the user's files to quotes with the market that was known at their close."""
