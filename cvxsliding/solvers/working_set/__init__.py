"""Methods for sparse solutions, which work on a few columns at a time."""
