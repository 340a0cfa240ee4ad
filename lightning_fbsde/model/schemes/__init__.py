"""Time stepping for Y: one scheme to a file."""
