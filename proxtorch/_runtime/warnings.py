"""The package's warnings."""

import inspect
import warnings

_NOT_THE_USERS = "proxtorch", "unrolled", "torch"


class ConvergenceWarning(UserWarning):
    """A solver, or the linear solve behind its gradient, stopped short of its tolerance.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     _ = proxtorch.TotalVariation(1.0, max_iter=1)(torch.eye(8)[None, None])
        >>> caught[0].category is proxtorch.ConvergenceWarning
        True
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
