"""Whether a run's numbers can be trusted."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a run's numbers can be trusted. A sweep stores NaN for any run that is not sound."""

    SOUND = 0
    NON_FINITE = 1
    """A loss, gradient, constraint or decision became infinite or NaN."""
    NOT_CONVERGED = 2
    """In some slot, P2 was not solved to its tolerance, or a projection failed."""
    INVALID = 3
    """A traced delay or step size, which cannot raise an error, was out of range."""
    OUTSIDE_DOMAIN = 4
    """A decision left the domain by more than rounding."""
    MISSING = -1
    """The sweep has not reached this run yet."""
