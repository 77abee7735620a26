"""Algorithms 1 and 2 of the paper, with their schedules, oracles and constants."""
