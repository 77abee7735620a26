"""Convex functions and sets, all behind the interface `base.Function`."""
