"""The exceptions that lshjoin raises. Each message is one line: where, the cause, then the remedy."""


class LshjoinError(Exception):
    """Base of every error that lshjoin raises on purpose."""


class InputError(LshjoinError, ValueError):
    """The data, or a stored file, is missing, malformed or does not fit the job."""


class OptionError(LshjoinError, ValueError):
    """An option is out of range or contradicts another."""


class ResourceError(LshjoinError, OSError):
    """The environment failed: a full disk, an unwritable output or a missing optional package."""
