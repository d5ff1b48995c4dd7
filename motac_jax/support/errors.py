"""Exceptions and warnings. Each message gives the rule, the value and a remedy."""


class MotacError(ValueError):
    """Base of every error that the caller can put right."""


class InputError(MotacError):
    """A file, array or option cannot be used as given."""


class UnreadableError(InputError):
    """A file is damaged or foreign; `reason` says how in one clause, for a caller to reword."""

    def __init__(self, message: str, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason or message


class ModelFileError(InputError):
    """A saved model is damaged, foreign, or from a newer release."""


class TooLargeError(MotacError):
    """A job is beyond a stated limit or this machine's memory."""


class ExplosiveError(MotacError):
    """A simulation or forecast grew without bound."""


class UnsupportedError(MotacError):
    """A model cannot give the score or the horizon that was asked of it."""


class MotacWarning(UserWarning):
    """Base of every warning of the package."""


class DataWarning(MotacWarning):
    """Part of the input was left out, repaired or imputed."""


class ConvergenceWarning(MotacWarning):
    """A fit stopped short of an optimum."""


class StabilityWarning(MotacWarning):
    """A fitted model's branching bound is 1 or more."""
