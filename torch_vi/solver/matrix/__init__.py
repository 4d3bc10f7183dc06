"""Matrix games, one by one or in batches."""
