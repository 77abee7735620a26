"""The front end, the only subpackage that imports CVXPY.

`entry` holds what users call, `parsing` turns a problem into a `Program`, and `writing` puts the
answer back. The three modules beside them serve all three.
"""
