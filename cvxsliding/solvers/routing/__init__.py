"""The table of methods, and every rule that chooses between them."""
