"""The solvers. They know no particular process or payoff."""
