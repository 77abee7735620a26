"""The primal-dual interior-point method on the homogeneous model. Start at `method.py`."""
