"""Tapes from which the compiled θ-march assembles the rows of many members."""
