"""CVXPY trees in, results out. The only subpackage that imports CVXPY."""
