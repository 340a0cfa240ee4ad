"""Inputs, networks, the martingale, the value, the exercise rule and the recursion for Y."""
