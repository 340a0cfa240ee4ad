"""Closed forms and known values. They are only ever compared with."""
