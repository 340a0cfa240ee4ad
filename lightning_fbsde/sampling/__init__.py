"""Batches of simulated paths. Nothing here imports Lightning."""
