"""The `dajax` command: configs, commands and reports. The numerics live in the packages below."""

from dajax.cli.app import main

__all__ = ["main"]
