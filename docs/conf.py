"""Sphinx settings. The API reference is written from each module's ``__all__`` at every build."""

import inspect
import os
import pkgutil
import re
import warnings
from importlib import import_module
from pathlib import Path

import skrel
from skrel.datasets import _source

project = "skrel"
release = skrel.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]

html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autosummary_generate = False
numpydoc_show_class_members = False

EXAMPLES = Path(__file__).parents[1] / "examples"
# Parentheses with no markup inside, that do not follow a function's name.
SHAPE = re.compile(r"(?<= )\([^`\[\]]*\)")
GENERATED = Path(__file__).parent / "generated"
# Left to scikit-learn's own manual, since they are the same on every estimator.
FOREIGN_BASES = "BaseEstimator, TransformerMixin, _MetadataRequester, _SetOutputMixin, tuple"


def can_run(example):
    """One that says "Needs $SKREL_DATA/folder" is shown without its output if that is missing."""
    data = os.environ.get("SKREL_DATA")
    folders = re.findall(r"Needs \W*SKREL_DATA/(\w+)", example.read_text("utf-8"))
    return all(data and Path(data, folder).is_dir() for folder in folders)


if os.environ.get("SKREL_DATA"):  # the examples run in their own folder
    os.environ["SKREL_DATA"] = str(Path(os.environ["SKREL_DATA"]).resolve())
_source.MIRRORS = ()  # building the manual downloads nothing
warnings.filterwarnings("error", module=r"__main__|skrel")
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "|".join(
        rf"[\\/]{re.escape(path.name)}$" for path in sorted(EXAMPLES.glob("*.py")) if can_run(path)
    ),
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}


def public_modules():
    packages = [found.name for found in pkgutil.iter_modules(skrel.__path__)]
    modules = [import_module(f"skrel.{name}") for name in packages if not name.startswith("_")]
    return [skrel, *filter(own_names, modules)]


def own_names(module):
    """The names that a module exports, less submodules and those that ``skrel`` exports too."""
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    return names if module is skrel else [name for name in names if name not in skrel.__all__]


def title(text):
    return f"{text}\n{'=' * len(text)}\n\n"


def member_page(module, name):
    member, path = getattr(module, name), f"{module.__name__}.{name}"
    if inspect.isclass(member):
        routing = [method for method in dir(member) if re.fullmatch(r"set_\w+_request", method)]
        # Attributes that are only annotated for mypy; the class's docstring describes them.
        annotated = {key for base in member.__mro__ for key in inspect.get_annotations(base)}
        hidden = ["set_output", "set_params", *routing, *sorted(annotated - set(dir(member)))]
        body = (
            f".. autoclass:: {path}\n"
            "   :members:\n"
            "   :undoc-members:\n"
            f"   :inherited-members: {FOREIGN_BASES}\n"
            f"   :exclude-members: {', '.join(hidden)}\n"
        )
    elif callable(member):
        body = f".. autofunction:: {path}\n"
    else:
        body = f".. py:data:: {path}\n\n   {describe_constant(member)}\n"
    return title(name) + body


def describe_constant(value):
    if hasattr(value, "keys"):
        return "A read-only mapping with the keys " + ", ".join(f"``{k!r}``" for k in value) + "."
    return f"``{value!r}``"


def module_page(module):
    names = own_names(module)
    summarised = [name for name in names if callable(getattr(module, name))]
    constants = [name for name in names if name not in summarised]
    return (
        title(module.__name__)
        + f".. automodule:: {module.__name__}\n\n.. autosummary::\n   :nosignatures:\n\n"
        + "".join(f"   {name}\n" for name in summarised)
        + "".join(f"\nConstant: :data:`{name}`\n" for name in constants)
        + "\n.. toctree::\n   :hidden:\n\n"
        + "".join(f"   {module.__name__}.{name}\n" for name in names)
    )


def write_reference(_app):
    pages = {}
    for module in public_modules():
        pages[f"modules.{module.__name__}.rst"] = module_page(module)
        for name in own_names(module):
            pages[f"{module.__name__}.{name}.rst"] = member_page(module, name)
    GENERATED.mkdir(exist_ok=True)
    for stale in {path.name for path in GENERATED.iterdir()} - pages.keys():
        (GENERATED / stale).unlink()
    for name, text in pages.items():
        (GENERATED / name).write_text(text, encoding="utf-8")


def tidy_docstring(_app, _what, _name, _object, _options, lines):
    for number, line in enumerate(lines):
        # reStructuredText would read the n_states_ of "shape (n_states_,)" as a link.
        if not line.lstrip().startswith((">>>", "...")):
            line = re.sub(SHAPE, lambda shape: re.sub(r"(?<!\\)_\b", r"\\_", shape[0]), line)
        # Inherited docstrings point into scikit-learn's manual, which is not at hand offline.
        lines[number] = re.sub(r":(?:ref|term):`([^`<]+?)\s*(?:<[^`]*>)?`", r"\1", line)


def setup(app):
    app.connect("autodoc-process-docstring", tidy_docstring, priority=100)  # before numpydoc
    # And after it, for what it copies from the docstrings of properties.
    app.connect("autodoc-process-docstring", tidy_docstring, priority=900)
    app.connect("builder-inited", write_reference)
