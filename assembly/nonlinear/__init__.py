"""Operators from the tapes of nonlinear, coupled and flux-form equations."""
