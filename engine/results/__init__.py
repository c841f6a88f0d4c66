"""Reading values, derivatives and integrals off grid solutions."""
