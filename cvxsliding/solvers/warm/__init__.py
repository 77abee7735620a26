"""Solving a small program again, by Newton steps from its last answer."""
