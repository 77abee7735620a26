"""What users call, and the course of one solve."""
