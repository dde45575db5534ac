"""The input layer: long tables in, sorted contiguous arrays with unit offsets out.

Start at ``_schema``: a ``Schema`` remembers the training table and turns each into a ``_panel``.

- Columns: ``_frames`` finds them in any kind of table, ``_columns`` converts them, and
  ``_features`` codes those that hold labels.
- Time: ``_times`` sorts and checks it, ``_step`` learns a ``_clock``, which counts by the
  ``_calendar``, and ``_spans`` reads horizons and cut-offs. ``_grid`` and
  ``_snapping_stream`` serve models that need whole steps.
- Labels: ``_labels`` reads remaining lives, and ``_follow_up`` censored ones.
- Mistakes: ``_advice`` words the errors, and ``_suspects`` and ``_spelling`` raise the warnings.
- Dask: ``_partitions`` and ``_sampling``.
- ``_interfaces`` declares what one package may ask of another's estimators.
"""

from skrel._panel._calendar import DAY
from skrel._panel._clock import Clock, Times
from skrel._panel._features import Feature, Features
from skrel._panel._follow_up import follow_up, follow_up_of_lives
from skrel._panel._frames import Table, as_keys, make_table, read_target
from skrel._panel._grid import Grid
from skrel._panel._interfaces import (
    LifeModel,
    StepStream,
    Stream,
    Streamable,
    StreamableStep,
    UncertainLifeModel,
    schema_of,
)
from skrel._panel._labels import check_cap, life_at_rows, read_life, scored_rows
from skrel._panel._panel import Panel
from skrel._panel._partitions import LazyTransformMixin, Partitions, is_partitioned, over_partitions
from skrel._panel._sampling import UnitSample, sample_units
from skrel._panel._schema import Schema
from skrel._panel._snapping_stream import SnappingStream
from skrel._panel._spans import read_moment
from skrel._panel._spelling import spelling, warn_of_lookalikes
from skrel._panel._suspects import warn_of_label_column

__all__ = [
    "DAY",
    "Clock",
    "Feature",
    "Features",
    "Grid",
    "LazyTransformMixin",
    "LifeModel",
    "Panel",
    "Partitions",
    "Schema",
    "SnappingStream",
    "StepStream",
    "Stream",
    "Streamable",
    "StreamableStep",
    "Table",
    "Times",
    "UncertainLifeModel",
    "UnitSample",
    "as_keys",
    "check_cap",
    "follow_up",
    "follow_up_of_lives",
    "is_partitioned",
    "life_at_rows",
    "make_table",
    "over_partitions",
    "read_life",
    "read_moment",
    "read_target",
    "sample_units",
    "schema_of",
    "scored_rows",
    "spelling",
    "warn_of_label_column",
    "warn_of_lookalikes",
]
