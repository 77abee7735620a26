"""Symmetric quasi-definite systems whose sparse and dense parts are kept apart."""
