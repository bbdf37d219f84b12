"""The error that the command line prints without a traceback."""


class InputError(ValueError):
    """A file, flag or message cannot be used. The text names the cause, in words meant for the user."""
