"""Finds skrel's public classes, functions, methods and estimators."""

import inspect
import pkgutil
from importlib import import_module

from sklearn.base import BaseEstimator

import skrel


def public_objects():
    """Each class and function that a public package exports, by its shortest name."""
    packages = [found.name for found in pkgutil.iter_modules(skrel.__path__)]
    modules = [skrel, *(import_module(f"skrel.{name}") for name in packages if name[0] != "_")]
    names = {}
    for module in modules:
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member) or inspect.isfunction(member):
                names.setdefault(member, f"{module.__name__}.{name}")
    return {name: member for member, name in names.items()}


def own_members(kind):
    """The public methods and properties of a class, less those that it inherits from elsewhere."""
    members = {}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            is_routing = name.startswith("set_") and name.endswith("_request")
            if not name.startswith("_") and not is_routing:
                members[name] = member if base.__module__.startswith("skrel") else None
    # Methods that exist only under some parameters are descriptors that wrap a function.
    return {
        name: member
        for name, member in members.items()
        if inspect.isroutine(member) or isinstance(member, property)
    }


def public_estimators():
    return {
        name: kind
        for name, kind in public_objects().items()
        if inspect.isclass(kind) and issubclass(kind, BaseEstimator) and hasattr(kind, "fit")
    }
