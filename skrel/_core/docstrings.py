"""Lets a family of classes document each method once."""

import inspect


def inherit_docstrings(kind: type) -> None:
    """Gives each undocumented method and property the docstring of the one that it overrides."""
    for name, member in vars(kind).items():
        if (inspect.isfunction(member) or isinstance(member, property)) and not member.__doc__:
            inherited = (vars(base)[name].__doc__ for base in kind.__mro__ if name in vars(base))
            member.__doc__ = next(filter(None, inherited), None)
