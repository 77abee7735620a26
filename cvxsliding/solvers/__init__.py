"""The sliding loops, the Newton finish and the stopping test."""
