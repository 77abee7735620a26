"""Convex functions and sets, all behind the interface in `base`."""
