"""The one error that means "the input is wrong, and trying again will not help"."""


class InputError(ValueError):
    """Bad input or usage. The message names the place and the cause, and is shown without a traceback."""
