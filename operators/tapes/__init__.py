"""The interpreter that runs flattened expressions, forward and backward."""
