"""Payoffs of a path."""
