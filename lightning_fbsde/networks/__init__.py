"""Networks and their scaling. Nothing here imports Lightning."""
