"""Inputs, networks, the martingale, the value, the exercise rule and the scheme for Y."""
