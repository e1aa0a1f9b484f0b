"""The checks on a user's problem and algorithm."""
