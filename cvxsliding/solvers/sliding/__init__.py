"""The default outer loop, its inner loops, and working sets."""
