"""The errors that users see. Their messages stand alone, with no traceback."""


class ProblemError(ValueError):
    """A fault in what the user supplied: the problem, its data or an argument."""


class RunError(RuntimeError):
    """A run that could not go on: a failing simulator or source, a full disk, a lost cluster."""


class SbaWarning(UserWarning):
    """Something worth knowing that does not stop the run."""


class InputWarning(SbaWarning):
    """An input's data does not behave as the run assumes."""
