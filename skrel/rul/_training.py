"""Fits the stages that follow the health indices, holding whole units out for calibration."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from skrel._core.checks import draw_seed
from skrel._core.parallel import Mapper, shard_units
from skrel._core.persistence import saved_as
from skrel._core.scaling import has_readings
from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._panel import Grid
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.preprocessing import BaselineRemover, HistoryFeatures
from skrel.preprocessing._history import scaled_spans
from skrel.rul._calibration import Calibration
from skrel.rul._estimate import Describer, Refinement, Summaries
from skrel.rul._labels import Lives
from skrel.rul._simulation import Simulator, Trajectory

N_FOLDS = 5
#: The spans of the history features, as shares of a typical life.
SPAN_SHARES = (0.025, 0.06, 0.15, 0.4, 1.0)
#: Errors are taken to scale with life plus this share of a typical life.
PIVOT_SHARE = 0.05
#: A baseline ends after this share of a typical life, even if readings have been sparse.
BASELINE_SHARE = 0.18
UNITS_PER_BRANCH = 5
#: "auto" simulates this many units, unless they would have more steps than the next figure.
SIMULATED_UNITS = 1200
SIMULATED_STEPS = 2_000_000
MAX_COPIES = 40
#: The refiners and the calibration each see a sample of about this many rows.
MAX_ROWS = 200_000
#: With too few units to measure it, the spread of log life is taken to be at least this.
ASSUMED_SPREAD = 0.3


@dataclass
class Examples:
    """Rows with what the hidden model and the history features say, and the uncapped life."""

    hidden_life: Floats
    features: Floats
    life: Floats
    units: Ints
    midlife: Bools

    @classmethod
    def join(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@saved_as("rul.format1.stages")
@dataclass
class Stages:
    summaries: Summaries
    hmm: HybridSemiMarkovHMM
    refinement: Refinement | None
    #: For units seen from new, then for those first seen in mid-life if the model takes any.
    calibrations: list[Calibration]
    #: The same for the life before its cap; none if the labels are no countdown.
    uncapped: list[Calibration]
    cap: float


class Trainer:
    def __init__(
        self,
        health: Grid,
        faint: Bools,
        lives: Lives,
        hmm: HybridSemiMarkovHMM,
        n_copies: int | None,
        *,
        few_units: bool,
        takes_midlife: bool,
        rng: np.random.Generator,
    ) -> None:
        self._health, self._lives, self._hmm, self._rng = health, lives, hmm, rng
        self._takes_midlife = takes_midlife
        self._simulator = Simulator(health, faint, lives, ASSUMED_SPREAD if few_units else 0.01)
        # Labels that are no countdown cannot be carried over to simulated units.
        counts_down = lives.given is None
        self._units = np.flatnonzero(lives.known | counts_down).tolist()
        self._seeds = rng.integers(2**62, size=len(lives.age))
        self._real = [self._family(unit, 0)[0] for unit in self._units]

        n_steps = sum(len(unit.values) for unit in self._real)
        if n_copies is None:
            n_copies = min(
                -(-SIMULATED_UNITS // len(self._real)), SIMULATED_STEPS // n_steps, MAX_COPIES
            )
        self._n_copies = n_copies if counts_down else 0
        self._n_steps = n_steps
        typical = max(
            float(np.median([unit.life for unit in self._real if not unit.midlife] or lives.age)),
            1.0,
        )
        self._pivot = PIVOT_SHARE * (
            typical if lives.given is None else np.nanmax(lives.given) or 1.0
        )

        grid = _as_grid(self._real)
        seen = _as_table(grid)[has_readings(grid.values)]
        remover = BaselineRemover(unit_col=0).fit(seen)
        spans = scaled_spans(SPAN_SHARES, typical).tolist()
        history = HistoryFeatures(spans, unit_col=0).fit(seen)
        self._summaries = Summaries(remover, history, 1 + BASELINE_SHARE * typical, self._pivot)

    def fit(self, refiner: Any, run: Mapper, verbose: int) -> Stages:
        """Cross-fits by unit: no row is described or estimated by a model that saw its unit."""
        # Dealing units out in order of life gives every fold short and long ones.
        lives = np.array([unit.life for unit in self._real])
        ranked = np.argsort(lives + self._rng.random(len(lives)))
        folds = [ranked[k::N_FOLDS] for k in range(N_FOLDS)]
        n_copies = 0 if refiner is None else self._n_copies
        with tqdm(
            total=1 + N_FOLDS * (1 if refiner is None else 2), desc="Stages", disable=not verbose
        ) as bar:
            hmms = []
            for held_out in [*folds, ranked[:0]]:
                hmms.append(self._fit_hmm(np.setdiff1d(ranked, held_out)))
                bar.update()
            described = run(lambda k: self._describe(folds[k], hmms[k], n_copies), range(N_FOLDS))
            real = [pair[0] for pair in described]
            refinement, estimates = None, [fold.hidden_life for fold in real]
            if refiner is not None:
                refinement = self._refine(refiner, [pair[1] for pair in described], run, bar)
                estimates = [
                    refinement.predict(f.features, np.array([k])) for k, f in enumerate(real)
                ]
        return self._finish(hmms[-1], refinement, np.concatenate(estimates), Examples.join(real))

    def fit_without_holding_out(self) -> Stages:
        """The hidden model alone, calibrated on its own training units and their copies."""
        everyone = np.arange(len(self._real))
        hmm = self._fit_hmm(everyone)
        _, examples = self._describe(everyone, hmm, self._n_copies)
        return self._finish(hmm, None, examples.hidden_life, examples)

    def _finish(
        self,
        hmm: HybridSemiMarkovHMM,
        refinement: Refinement | None,
        estimates: Floats,
        rows: Examples,
    ) -> Stages:
        calibrations, uncapped, cap = [], [], self._lives.cap
        for midlife in (False, True)[: 1 + self._takes_midlife]:
            own = rows.midlife == midlife
            own |= not own.any()
            calibrate = partial(Calibration.of, estimates[own], rows.life[own], rows.units[own])
            calibrations.append(calibrate(cap, self._pivot))
            if self._lives.given is None:
                uncapped.append(
                    calibrate(np.inf, self._pivot) if cap < np.inf else calibrations[-1]
                )
        return Stages(self._summaries, hmm, refinement, calibrations, uncapped, cap)

    def _family(self, unit: int, n_copies: int) -> list[Trajectory]:
        return self._simulator.family(unit, n_copies, np.random.default_rng(self._seeds[unit]))

    def _fit_hmm(self, members: Ints) -> HybridSemiMarkovHMM:
        hmm = clone(self._hmm).set_params(random_state=draw_seed(self._rng))
        units = [self._real[member] for member in members]
        grid, midlife = _as_grid(units), np.array([unit.midlife for unit in units])
        memory = np.tile(self._summaries.blank, (len(units), 1))
        grid.values, _ = self._summaries.drift(grid, midlife, memory)
        table = _as_table(grid)
        if self._takes_midlife:
            table, hmm.midlife_col = np.column_stack([table, midlife.repeat(grid.lengths)]), -1
        n_starters = int((~midlife).sum()) or len(units)
        hmm.n_branches = min(hmm.n_branches, max(n_starters // UNITS_PER_BRANCH, 1))
        with warnings.catch_warnings():
            # Likelihood is not accuracy here, and calibration corrects what truncation does.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "max_duration=")
            return hmm.fit(table)

    def _describe(
        self, members: Ints, hmm: HybridSemiMarkovHMM, n_copies: int
    ) -> tuple[Examples, Examples]:
        """Samples of the rows of these units, and of those of the units and their copies."""
        describer = Describer(self._summaries, hmm)
        sizes = [(1 + n_copies) * len(self._real[member].values) for member in members]
        real, everything = [], []
        for span in shard_units(np.cumsum([0, *sizes])):
            families = [self._family(self._units[member], n_copies) for member in members[span]]
            rng = np.random.default_rng([self._seeds[self._units[members[span][0]]], 1])
            units, copies = [f[0] for f in families], [copy for f in families for copy in f[1:]]
            if self._takes_midlife:
                units += [unit.joined_late(rng) for unit in units * 4 if not unit.midlife]
                copies += [copy.joined_late(rng) for copy in copies]
            real.append(self._examples(units, describer, 1, rng))
            everything.append(
                self._examples(units + copies, describer, 1 + n_copies, rng)
                if n_copies
                else real[-1]
            )
        return Examples.join(real), Examples.join(everything)

    def _examples(
        self, units: list[Trajectory], describer: Describer, multiple: int, rng: np.random.Generator
    ) -> Examples:
        grid = _as_grid(units)
        life = np.concatenate([self._labels(unit) for unit in units])
        sampled = rng.random(len(life)) * multiple * self._n_steps < MAX_ROWS
        usable = sampled & has_readings(grid.values) & ~np.isnan(life)
        grid.rows = np.flatnonzero(usable)
        found = describer.afresh(grid, np.array([unit.midlife for unit in units]))
        sources = np.repeat([unit.source for unit in units], grid.lengths)
        return Examples(
            found.hidden_life, found.features, life[usable], sources[usable], found.midlife
        )

    def _labels(self, unit: Trajectory) -> Floats:
        labels = unit.life - np.arange(len(unit.values))
        if self._lives.given is not None:
            first, stop = self._health.offsets[unit.source : unit.source + 2]
            first += round(self._lives.age[unit.source] - unit.life)  # if it joined late
            labels[: max(stop - first, 0)] = self._lives.given[first:stop]
        return np.maximum(labels, 0)

    def _refine(self, refiner: Any, folds: list[Examples], run: Mapper, bar: tqdm) -> Refinement:
        rows = Examples.join(folds)
        life = np.minimum(rows.life, self._lives.cap)
        refinement = Refinement.of(rows.features, life, self._pivot)
        inputs, target = refinement.inputs(rows.features), refinement.target(life)
        fold_of_row = np.repeat(np.arange(N_FOLDS), [len(fold.life) for fold in folds])
        regressors = [_seeded(refiner, self._rng) for _ in folds]

        def fit_without(fold: int) -> Any:
            regressors[fold].fit(inputs[fold_of_row != fold], target[fold_of_row != fold])
            bar.update()

        run(fit_without, range(N_FOLDS))
        refinement.regressors = regressors
        return refinement


def _seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """A clone in which every unset random_state comes from ours."""
    copy = clone(estimator)
    params = copy.get_params()
    unset = [name for name in params if name.endswith("random_state") and params[name] is None]
    return copy.set_params(**{name: draw_seed(rng) for name in unset})


def _as_grid(units: list[Trajectory]) -> Grid:
    values = np.vstack([unit.values for unit in units])
    offsets = np.cumsum([0, *(len(unit.values) for unit in units)], dtype=np.intp)
    return Grid(values, offsets, np.arange(len(units)), np.arange(len(values)))


def _as_table(grid: Grid) -> Array:
    return np.column_stack([np.repeat(grid.units, grid.lengths), grid.values])
