"""Errors raised below the front end, which gives them CVXPY's types."""


class Refusal(Exception):
    """A valid model that the chosen algorithm cannot take. `source` is the expression to blame."""

    def __init__(self, reason: str, source: object = None) -> None:
        super().__init__(reason)
        self.source = source
