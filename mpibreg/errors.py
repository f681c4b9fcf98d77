"""The two ways in which a solve can fail."""


class InputError(ValueError):
    """A file or an option is wrong. The message names the place, the cause and the way out."""


class RunError(RuntimeError):
    """The run could not go on: a worker failed, or the log could not be written."""
