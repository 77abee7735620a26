"""Linear maps, explicit and matrix-free."""
