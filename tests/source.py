"""Reads skrel's source for the tests of its structure, without running it."""

import ast
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

CIMPORT = re.compile(
    r"^\s*(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.MULTILINE
)
#: Any package may use all modules of _core, and what these others export.
SHARED = {"_core", "_panel", "_life_methods"}
#: Public in all but spelling: those of named tuples, and sys._getframe.
DOCUMENTED = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_getframe"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


@dataclass
class Source:
    path: Path
    #: As it is imported, such as skrel.hsmm._model.
    module: str

    @property
    def part(self):
        """The package or module directly under skrel; empty for skrel/__init__.py."""
        return part_of(self.module)

    @cached_property
    def text(self):
        return self.path.read_text("utf-8")

    @cached_property
    def nodes(self):
        return list(ast.walk(ast.parse(self.text))) if self.path.suffix == ".py" else []

    @cached_property
    def imports(self):
        """Dotted paths of all that it imports, also inside functions and for typing only."""
        found = []
        for node in self.nodes:
            if isinstance(node, ast.Import):
                found += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{self.path} has a relative import"
                found += [f"{node.module}.{alias.name}" for alias in node.names]
        if self.path.suffix != ".py":
            for module, names, whole in CIMPORT.findall(self.text):
                names = re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names))
                found += [whole] if whole else [f"{module}.{name}" for name in names]
        return found

    @cached_property
    def defined_attributes(self):
        """Its methods and class attributes, and what it stores on ``self``."""
        found = set()
        for node in self.nodes:
            if isinstance(node, ast.ClassDef):
                for member in node.body:
                    if isinstance(member, ast.FunctionDef):
                        found.add(member.name)
                    else:
                        found |= {n.id for n in ast.walk(member) if isinstance(n, ast.Name)}
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                found |= {node.attr} if _is_self(node.value) else set()
        return found

    @cached_property
    def private_attributes(self):
        """The name and line of each that it touches, and whether that is on ``self``."""
        found = []
        for node in self.nodes:
            if isinstance(node, ast.Attribute):
                found.append((node.attr, node.lineno, _is_self(node.value)))
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
                owner, name = [*node.args, None, None][:2]
                if isinstance(name, ast.Constant):
                    found.append((name.value, node.lineno, _is_self(owner)))
        return [use for use in found if is_private(use[0]) and use[0] not in DOCUMENTED]


def _is_self(node):
    return ast.unparse(node) in ("self", "cls", "super()", "type(self)")


def part_of(path):
    return [*path.split("."), ""][1]


def read_sources(package):
    sources = []
    for path in sorted(package.rglob("*")):
        # An installed wheel has only the stubs of its kernels.
        is_lone_stub = path.suffix == ".pyi" and not path.with_suffix(".pyx").exists()
        if path.suffix in (".py", ".pyx", ".pxd") or is_lone_stub:
            module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
            sources.append(Source(path, module.removesuffix(".__init__")))
    return sources


def private_reaches(sources, part):
    """Where a part uses another's private modules, names or attributes."""
    own = [source for source in sources if source.part == part]
    defined = set().union(*(source.defined_attributes for source in own))
    inherited = set().union(*(s.defined_attributes for s in sources if s.part in SHARED))
    found = []
    for source in own:
        for path in source.imports:
            top, *inside = path.split(".")
            if top == "skrel" and inside and inside[0] != part and any(map(is_private, inside[1:])):
                found.append(f"{source.module} imports {path}")
        for name, line, on_self in source.private_attributes:
            # _panel declares the interfaces, so it alone may ask an estimator for its schema.
            declared = (part, name) == ("_panel", "_schema")
            if name not in defined and not (on_self and name in inherited) and not declared:
                found.append(f"{source.module}, line {line}, touches .{name}")
    return found


def import_graph(sources):
    """For each module, the other modules of skrel that it imports."""
    graph = {source.module: set() for source in sources}
    for source in sources:
        for path in source.imports:
            while path and path not in graph:
                path = path.rpartition(".")[0]
            graph[source.module] |= {path} - {"", source.module}
    return graph
