"""The one exception for problems that the user can put right."""


class InputError(ValueError):
    """A file, setting or request that cannot be used. The message gives cause and remedy."""
