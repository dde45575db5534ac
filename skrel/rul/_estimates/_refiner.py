"""A regressor on the history of the health indices, trained on real and simulated units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skrel._core.checks import draw_seed
from skrel._core.history import summarise
from skrel._core.parallel import shard_units
from skrel._core.persistence import saved_as
from skrel._core.scaling import has_readings
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories, offsets_of
from skrel.rul._indices import HealthIndices, Simulator, Trajectory
from skrel.rul._network import AveragedNetwork, forward

#: The spans of the weighted means, as shares of a typical life. These and the sizes below were
#: chosen by cross-validation on C-MAPSS training engines.
SPAN_SHARES = (0.025, 0.06, 0.15, 0.4, 1.0)
#: "auto" simulates this many units, unless they would have more rows than the next figure.
SIMULATED_UNITS, SIMULATED_ROWS, MAX_COPIES = 1200, 2_000_000, 40
#: The refiners see a sample of about this many rows.
MAX_ROWS = 200_000


@saved_as("rul.refinement")
@dataclass
class Refinement:
    """Regressors from standardised features to the square root of life, averaged."""

    centre: Floats
    spread: Floats
    life_offset: float
    target_centre: float
    target_spread: float
    regressors: list[Any]

    @classmethod
    def of(cls, features: Floats, life: Floats, life_offset: float) -> "Refinement":
        target, spread = np.sqrt(life + life_offset), features.std(axis=0)
        spread[spread < 1e-9] = 1
        return cls(
            features.mean(axis=0), spread, life_offset, target.mean(), target.std() or 1.0, []
        )

    def inputs(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread

    def target(self, life: Floats) -> Floats:
        return (np.sqrt(life + self.life_offset) - self.target_centre) / self.target_spread

    def predict(self, features: Floats) -> Floats:
        inputs = self.inputs(features)
        target = sum(
            forward(each, inputs)
            if type(each) is AveragedNetwork
            else np.ravel(each.predict(inputs))
            for each in self.regressors
        ) / len(self.regressors)
        if not np.isfinite(target).all():
            name = type(self.regressors[0]).__name__
            raise ValueError(f"The refiner, {name}, predicted NaN or infinity.")
        root = np.maximum(target * self.target_spread + self.target_centre, 0)
        return np.maximum(root**2 - self.life_offset, 0)


@saved_as("rul.refined_life")
@dataclass
class RefinedLife(Estimate):
    indices: HealthIndices
    spans: Floats
    refinement: Refinement
    #: Features are held within these, as a network extrapolates wildly on heavy tails.
    bounds: Floats

    def initial_memory(self) -> Floats:
        history = np.zeros(2 * (1 + len(self.spans)) * self.indices.count)
        return np.concatenate([history, self.indices.initial_memory()])

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        cut = 2 * (1 + len(self.spans)) * self.indices.count
        health = replace(histories, values=self.indices.advance(histories, memory[:, cut:]))
        own = self.describe(health, rows, memory[:, :cut])
        return self.refinement.predict(np.minimum(np.maximum(own, self.bounds[0]), self.bounds[1]))

    def describe(self, health: Histories, rows: Ints | slice, memory: Floats) -> Floats:
        """A mid-life unit's own start is unknown, so its baseline is the fleet's, which is 0."""
        early, n_early = health.ages <= self.indices.baseline_age, self.indices.baseline_rows
        views = summarise(
            health.values, health.offsets, health.gaps, self.spans, n_early, early, memory
        )[rows]
        ages, midlife = health.ages[rows, None], health.by_row(health.midlife)[rows]
        views[midlife, 0] = 0
        views[np.isnan(views)] = 0  # until its first reading, a unit is at the fleet's start
        parts = views, views[:, 1:] - views[:, :1], views[:, 1:-1] - views[:, 2:]
        extra = ages, np.log(ages + self.spans[0]), midlife[:, None]
        return np.concatenate([*(part.reshape(len(views), -1) for part in parts), *extra], axis=1)


def fit_refiner(fleet: TrainingFleet) -> CrossFit | None:
    options = fleet.options
    required = bool(options.explicit & {"refiner", "n_copies"})
    if options.refiner is None or options.indices is None or fleet.quick:
        return None
    if (fleet.mostly_survives or not fleet.has_inputs) and not required:
        return None
    estimate = RefinedLife(options.indices, spans_for(fleet.typical_life), None, None)  # type: ignore[arg-type]
    features, life, folds = _examples(fleet, estimate)
    if not len(life):
        return None
    life = np.minimum(life, fleet.horizon)
    estimate.bounds = np.array([features.min(axis=0), features.max(axis=0)])
    shared = Refinement.of(features, life, fleet.life_offset)
    inputs, target = shared.inputs(features), shared.target(life)
    regressors = [_seeded(options.refiner, options.rng) for _ in range(fleet.n_folds)]

    def fit_without(fold: int) -> None:
        others = (folds != fold) | (folds == fold).all()
        regressors[fold].fit(inputs[others], target[others])

    def averaging(members: list[Any]) -> Estimate:
        return replace(estimate, refinement=replace(shared, regressors=members))

    options.run(fit_without, range(fleet.n_folds))
    return CrossFit(
        "refiner", averaging(regressors), [averaging([r]) for r in regressors], required, tuned=True
    )


def spans_for(typical_life: float) -> Floats:
    return np.unique(np.maximum(np.round(np.multiply(SPAN_SHARES, typical_life)), 1))


def _examples(fleet: TrainingFleet, estimate: RefinedLife) -> tuple[Floats, Floats, Ints]:
    """Features, life and fold, for a sample of the rows of the units and their copies."""
    source, joins_late = fleet.uncut or fleet, fleet.uncut is not None
    teachers, n_copies = np.flatnonzero(source.teaches), fleet.options.n_copies
    lengths = source.histories.lengths[teachers]
    if n_copies is None:
        wanted = round(SIMULATED_UNITS / (1 + joins_late) / len(teachers))
        n_copies = min(wanted, SIMULATED_ROWS // int(lengths.sum()), MAX_COPIES)
    n_copies *= fleet.counts_down  # other labels cannot be carried over to simulated units
    simulator = Simulator(source, estimate.indices)
    chances = MAX_ROWS * source.weights / ((1 + n_copies) * lengths @ source.weights[teachers])
    chances /= max(chances[teachers].max(), 1)
    spans = shard_units((1 + n_copies) * offsets_of(lengths))
    seeds = fleet.options.rng.spawn(len(spans))

    def simulate(shard: int) -> tuple[Floats, Floats, Ints]:
        rng, span = seeds[shard], spans[shard]
        units = [each for unit in teachers[span] for each in simulator.family(unit, n_copies, rng)]
        if joins_late:
            units = [unit.joined_late(rng) for unit in units]
        health = _as_histories(units)
        life = np.concatenate([unit.labels for unit in units])
        sources = health.by_row(np.array([unit.source for unit in units]))
        drawn = rng.random(len(life)) < chances[sources]
        rows = np.flatnonzero(drawn & has_readings(health.values) & (life >= 0))
        memory = np.zeros((len(units), 2 * (1 + len(estimate.spans)) * estimate.indices.count))
        features = estimate.describe(health, rows if rows.size else slice(1), memory)[: rows.size]
        return features, life[rows], source.folds[sources[rows]]

    features, life, folds = zip(*fleet.options.run(simulate, range(len(spans))), strict=True)
    return np.vstack(features), np.concatenate(life), np.concatenate(folds)


def _as_histories(units: list[Trajectory]) -> Histories:
    offsets, ages = (
        offsets_of([len(u.ages) for u in units]),
        np.concatenate([u.ages for u in units]),
    )
    gaps = np.diff(ages, prepend=0)
    gaps[offsets[:-1]] = 0
    values, midlife = np.vstack([u.values for u in units]), np.array([u.midlife for u in units])
    return Histories(values, values[:, :0], gaps, ages, offsets, midlife)


def _seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """A clone in which every unset random_state comes from ours."""
    copy = clone(estimator)
    params = copy.get_params()
    unset = [name for name in params if name.endswith("random_state") and params[name] is None]
    return copy.set_params(**{name: draw_seed(rng) for name in unset})
