"""Numbers, functions and tables for the parameters of a problem."""
