"""The bounds of a price with early exercise."""
