"""A book: many trades, priced in one process."""
