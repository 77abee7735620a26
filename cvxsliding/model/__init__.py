"""f, h and chi as the methods see them, and their scales."""
