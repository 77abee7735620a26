"""Working-set methods for sparse solutions, which solve on a few columns at a time.

`proximal_newton`, `basis_pursuit` and `restricted_sliding` are the methods. The other files serve
their restricted problems.
"""
