"""The kinds of rows that the barrier method knows."""
