"""The parser, which turns a CVXPY problem into a `Program`."""
