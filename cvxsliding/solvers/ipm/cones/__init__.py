"""The cones of the interior-point method, with their scalings and steps to the boundary."""
