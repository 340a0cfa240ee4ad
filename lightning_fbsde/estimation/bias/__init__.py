"""Errors that are not sampling noise, each measured on paths of its own."""
