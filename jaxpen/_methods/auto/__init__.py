"""The default method, which finds its own settings as it runs."""

from jaxpen._methods.auto.method import Auto

__all__ = ["Auto"]
