"""Online algorithms, each an `init` and a `step`."""
