"""Signatures of expanding windows. Nothing here imports Lightning."""
