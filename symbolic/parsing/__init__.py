"""Reading what the user wrote into the canonical form."""
