"""The input layer: long tables in, sorted contiguous arrays with unit offsets out."""

from skrel._panel._clock import Clock
from skrel._panel._features import Feature, Features
from skrel._panel._frames import Table, as_keys, make_table, read_target
from skrel._panel._panel import Grid, Panel
from skrel._panel._partitions import Partitions, is_partitioned, over_partitions
from skrel._panel._schema import Schema
from skrel._panel._stream import Stream

__all__ = [
    "Clock",
    "Feature",
    "Features",
    "Grid",
    "Panel",
    "Partitions",
    "Schema",
    "Stream",
    "Table",
    "as_keys",
    "is_partitioned",
    "make_table",
    "over_partitions",
    "read_target",
]
