"""The errors that pyomo_dro raises."""


class DROError(ValueError):
    """The base class of every error of this package."""


class InputError(DROError):
    """An argument or a file cannot be used."""


class EmptySetError(InputError):
    """No distribution meets all parts of an ambiguity set."""


class NoSolutionError(DROError):
    """There is no solution to check or to return."""


class SolverError(DROError):
    """A solver is missing, refused the model or failed."""
