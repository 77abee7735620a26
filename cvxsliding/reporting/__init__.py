"""What users read: explanations, comparisons, progress and plots."""
