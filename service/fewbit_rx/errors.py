"""One exception tree. Each class carries the HTTP status that reports it."""

import signal

MAX_MESSAGE_LENGTH = 600
SIGNAL_STATUS = 128  # a shell reports a process that a signal ended as this plus its number


def quoted(value: object) -> str:
    """A user's value as short printable ASCII, safe in a message or a log."""
    text = ascii(value[:60] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def printable(text: str) -> str:
    """Text that may hold a user's paths, without the characters that would steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class FewbitError(Exception):
    """Base of every error that fewbit-rx raises on purpose."""

    status = 500

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message[:MAX_MESSAGE_LENGTH])
        self.field = field


class UnreadableError(FewbitError, ValueError):
    """A body or file is not what its format requires."""

    status = 400


class UnauthorizedError(FewbitError):
    """The API key is missing or wrong."""

    status = 401


class UnknownModelError(FewbitError, LookupError):
    """No model has that name."""

    status = 404


class UploadTimeoutError(FewbitError):
    """The body did not arrive in time."""

    status = 408


class VersionConflictError(FewbitError):
    """The loaded model is not the version that the caller pinned."""

    status = 409


class TooLargeError(FewbitError):
    """A request is beyond a size or work limit."""

    status = 413


class UnsupportedTypeError(FewbitError):
    """The content type or content encoding is not one that the service reads."""

    status = 415


class InvalidInputError(FewbitError, ValueError):
    """The input was read, but its content is wrong."""

    status = 422


class AbandonedError(FewbitError):
    """The caller left before the work was done."""

    status = 499


class OverloadedError(FewbitError):
    """The service has no room for the request now."""

    status = 503


class UnreachableError(FewbitError, ConnectionError):
    """The client got no answer from the service."""

    status = 502


class ModelError(FewbitError):
    """A model folder is corrupt, incomplete or of a newer format."""


class SetupError(FewbitError):
    """A setting or an optional dependency is wrong or missing."""


class WriteError(FewbitError, OSError):
    """A file cannot be written."""


class Interrupted(BaseException):
    """A signal has ended a command. Like KeyboardInterrupt, it passes ordinary handlers by."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_status = SIGNAL_STATUS + number


def error_for_status(status: int) -> type[FewbitError]:
    """The class that reports this HTTP status, or the base class."""
    kinds = (kind for kind in FewbitError.__subclasses__() if kind.status == status != 500)
    return next(kinds, FewbitError)
