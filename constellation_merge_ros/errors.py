"""Errors that a user can cause and cure. Their text names the cause, and commands print it as it is."""


class UserError(Exception):
    """Bad input or usage. Commands exit with status 2 and services answer with a refusal."""


class ParameterError(UserError):
    """A parameter is unknown, of the wrong type or out of range, or its file is unreadable."""


class BagError(UserError):
    """A bag is missing or unreadable, or lacks what is needed."""


class MapFileError(UserError):
    """A saved map cannot be read or written."""


class MergeError(UserError):
    """A merge cannot be accepted, rejected or undone as asked."""


class EditError(UserError):
    """A landmark cannot be changed as asked."""


class SetupError(UserError):
    """Something that a command needs is not installed, or does not fit."""
