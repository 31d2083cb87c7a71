"""The errors that are shown without a traceback."""


class InputError(ValueError):
    """Bad input or usage. The message names the place and the cause. Trying again will not help."""


class RunError(RuntimeError):
    """The work failed for a reason other than its input."""


class GaveUpError(RunError):
    """The work cannot go on, and trying the stage again would not help."""


class WrongCodeError(GaveUpError):
    """A process has other code than that under which its work would be stored."""
