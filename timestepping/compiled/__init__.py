"""The compiled time loops."""
