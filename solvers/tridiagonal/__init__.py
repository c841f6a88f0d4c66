"""Compiled elimination for tridiagonal and block-tridiagonal systems."""
