"""Problems: a process, a payoff and a driver. Nothing here imports Lightning."""
