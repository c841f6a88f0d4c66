"""Implied volatilities, and fitting a model to quotes."""
