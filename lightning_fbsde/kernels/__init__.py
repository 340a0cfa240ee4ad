"""Formulas on tensors, compiled to single loops where the machine has a C compiler."""
