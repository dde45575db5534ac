"""The estimates of life that RULRegressor blends, one to a file.

To add one, write a file with a subclass of ``Estimate`` and a function from a ``TrainingFleet`` to
a ``CrossFit``, as ``_age.py`` does, and list that function in FITTERS. Weighing, calibration,
streaming and ``summary()`` then take it up. ``_path`` is the model behind ``_crossing``.
"""

from skrel.rul._estimates._age import fit_age
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._estimates._crossing import Crossing, fit_crossing
from skrel.rul._estimates._gaussian_process import fit_gaussian_process
from skrel.rul._estimates._hidden import HiddenLife, fit_hidden_model
from skrel.rul._estimates._refiner import Refinement, fit_refiner, spans_for
from skrel.rul._estimates._trees import fit_baseline_trees, fit_trees, grow_forest

#: Age alone comes first: the blend is held against it.
FITTERS = (
    fit_age,
    fit_trees,
    fit_baseline_trees,
    fit_gaussian_process,
    fit_refiner,
    fit_hidden_model,
    fit_crossing,
)

#: Those that guessed lives can blur near failure.
SHARPEST = (fit_gaussian_process, fit_refiner)

__all__ = [
    "FITTERS",
    "SHARPEST",
    "CrossFit",
    "Crossing",
    "Estimate",
    "HiddenLife",
    "Refinement",
    "grow_forest",
    "spans_for",
]
