"""The barrier method: a homogeneous primal-dual path follower for any model."""
