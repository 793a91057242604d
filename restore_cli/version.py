"""The version of the package, which pyproject.toml reads from here."""

__version__ = "0.4.0"
