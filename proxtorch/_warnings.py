"""The package's warning categories."""


class ConvergenceWarning(UserWarning):
    """A solver, or the linear solve behind its gradient, stopped short of its tolerance."""
