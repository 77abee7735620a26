"""Newton steps on a barrier smoothing, which keeps each dual strictly inside its set Y.

Their number hardly depends on the conditioning, whereas semismooth steps find the kinks a few at
a time. Polyhedral and Euclidean sets and smooth functions can take part.
"""
