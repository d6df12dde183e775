"""Import of the packages that only some features need."""

from importlib import import_module
from types import ModuleType


def require(module: str, feature: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra supplies it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Run `pip install {package}`, or install "
            f"ctexpectile with its '{extra}' extra."
        ) from error
