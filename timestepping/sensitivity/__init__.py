"""Marching tangents forward and adjoints backward."""
