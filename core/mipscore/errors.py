"""The exceptions that stop a reduction."""


class InputError(ValueError):
    """Bad input. The message is one line that names the file or setting, and the cause."""


class Unreducible(InputError):
    """The files are sound, but this observation lacks what a reduction needs, such as stim flashes or a pointing."""


class Cancelled(Exception):
    """Raised by a progress callback to abandon work that is no longer wanted."""
