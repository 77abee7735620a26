"""The Newton finish: the barrier and multiplier methods, their linear systems and their plans."""
