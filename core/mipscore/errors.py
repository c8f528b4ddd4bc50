"""The exceptions that stop a reduction."""


class InputError(ValueError):
    """A file, setting or argument cannot be used.

    It is a subclass of `ValueError`.

    Parameters
    ----------
    message : str
        One line that names the file or setting, and the cause. ``str(error)`` returns it.
    """


class Unreducible(InputError):
    """The files are sound, but this observation lacks what a reduction needs, such as stim flashes or a pointing."""

    def __init__(self, cause: str, *, origin: str = "") -> None:
        super().__init__(f"{origin}: {cause}" if origin else cause)
        self.cause = cause


class Cancelled(Exception):
    """Raised by a progress callback to abandon work that is no longer wanted."""
