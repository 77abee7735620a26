"""The method of multipliers with semismooth Newton steps, for what a barrier cannot take."""
