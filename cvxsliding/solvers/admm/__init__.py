"""ADMM, for models with functions of eigenvalues or singular values. `method` has the iteration.

Each step costs one decomposition of each matrix. No system in all its entries is ever dense.
"""
