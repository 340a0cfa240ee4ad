"""Summaries, tables and figures, for the command and for Python alike."""
