"""Signatures of the path so far, expanding and fading. Nothing here imports Lightning."""
