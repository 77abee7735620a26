"""Gradient sliding and the other methods that only multiply by the data."""
