"""Derivatives by parameters: difference quotients and gradients."""
