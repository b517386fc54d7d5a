"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType


def import_extra(module: str, *, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which could not be imported ({error}). Install jaxpen's "
            f'"{extra}" extra: run `pip install ".[{extra}]"` in a clone of jaxpen.',
            name=module,
        ) from error
