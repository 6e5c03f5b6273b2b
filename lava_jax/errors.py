"""The error and the warning that users are meant to see."""


class LavaError(Exception):
    """Bad input or a missing resource. The message is one line that names the cause."""


class LavaWarning(UserWarning):
    """The job went through, but something was not kept or may not be readable later."""
