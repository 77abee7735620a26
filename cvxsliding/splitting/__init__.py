"""The way from a program to its model (merging, presolve, assignment), and back (postsolve)."""
