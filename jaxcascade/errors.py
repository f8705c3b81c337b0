"""What the package raises and warns with."""

import importlib
import warnings
from types import ModuleType


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message says how to install it."""


class Notice(UserWarning):
    """Something the caller should know, such as a repaired input or a missed goal."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, from the `{extra}` extra: "
            f"run `pip install '.[{extra}]'` in a clone of jaxcascade ({error})"
        ) from error
