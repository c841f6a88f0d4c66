"""The tolerances that several modules share. Each is relative to the quantities compared."""

ROUNDING = 1e-12
"""Results of a few operations that differ by this little count as equal."""
CANCELLATION = 1e-13
"""A sum this much smaller than its terms counts as zero."""
ATTAINABLE = 1e-14
"""No solve is trusted to a smaller error."""
NOISE = 2e-15
"""The rounding in one row of a product, relative to the terms that make it up."""
ABOVE_DENORMAL = 1e-200
"""Added to right-hand sides, as tails that decay to denormal numbers can be very slow."""
TOUCHING = 1e-13
"""A value this close to a bound is in contact with it."""
SAME_TIME = 1e-12
"""Times closer than this fraction of the span are one date."""
SAME_SCALE = 1e-12
"""Steps whose sizes differ by this little share a factorisation."""
VANISHING = 1e-4
"""A coefficient counts as zero at an end if it is this much smaller than at the next nodes."""
NEGATIVE = 1e-3
"""What depends on the solution and must not be negative may dip to this share of its largest value,
as it does at a front."""
