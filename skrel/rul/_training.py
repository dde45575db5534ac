"""The steps of a fit, from a table to a Predictor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skrel._core.progress import ProgressBar
from skrel._core.scaling import has_readings
from skrel._core.typing import Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.rul._blend import Blend, fit_blend
from skrel.rul._estimates import FITTERS, SHARPEST, Crossing, HiddenLife
from skrel.rul._features import HistorySummary
from skrel.rul._feeds import FleetProfile, Guard
from skrel.rul._fleet import N_FOLDS, Options, TrainingFleet, deal_folds
from skrel.rul._histories import Histories
from skrel.rul._indices import HealthIndices
from skrel.rul._labels import Lives
from skrel.rul._predictor import Predictor
from skrel.rul._reader import Reader
from skrel.rul._running import N_DRAWS, USUAL_SPREAD, draw_failure_ages

#: If the typical unit's life is more uncertain than this many times the longest watch, lives
#: cannot be learned; the estimates then learn the near term, this share of that watch.
UNKNOWABLE, NEAR_TERM = 1.0, 0.15
#: With a threshold and fewer failures than this, the degradation path stands in for them.
MIN_FAILURES = 2
#: A unit has shown what failure looks like if it was watched for this share of its life.
NEAR_THE_END = 0.9
#: Above this share of running units, the sharpest estimates are also fitted without them.
MANY_RUNNING = 0.25


@dataclass
class Trained:
    predictor: Predictor
    n_failures: int
    #: The fold of each of the panel's units, unless simulated ones stood in for them.
    folds: Ints | None
    refiners: list[Any]


def train(
    panel: Panel,
    life: Floats,
    has_labels: bool,
    weights: Floats,
    reader: Reader,
    cap: float,
    options: Options,
    verbose: int,
) -> Trained:
    """``life`` is by sorted row and, like ``cap``, in the user's unit; ``weights`` are by unit."""
    tick_size = reader.tick * panel.clock.life_per_step
    histories, lives, guard = _read(panel, reader, life / tick_size, has_labels, options)
    whole = lives.are_whole(histories, reader.tick)
    if lives.plateau < np.inf:  # exactly the user's number, despite rounding
        cap = min(cap, float(life[life / tick_size == lives.plateau][0]))
    if options.thresholds.names:
        options.crossing = Crossing.of(histories, options.thresholds, options.rng)

    n_failures, whole_step = int(lives.failed.sum()), whole / reader.tick
    simulated = (
        n_failures < MIN_FAILURES and options.crossing is not None and not lives.failed.all()
    )
    if simulated:
        learned, whole, whole_step = _simulated(histories, options), False, 0.0
    elif not n_failures:
        raise ValueError(_no_failure_message(options))
    else:
        learned = (
            (histories, lives, weights) if histories.n_units > 1 else _stretched(histories, lives)
        )
    fleet = _make_fleet(*learned, reader, cap / tick_size, whole_step, options)
    fleet = replace(fleet, n_failures=histories.n_units if simulated else n_failures)
    if simulated:
        fleet.simulated, fleet.has_inputs = True, False
    if reader.sensors.size and not simulated:
        options.indices = HealthIndices.of(fleet)
        options.hidden = HiddenLife.of(fleet, np.ones(len(fleet.failed), dtype=bool))

    with ProgressBar(total=2 * len(FITTERS), desc="Estimates", disable=not verbose) as bar:
        new, refiners = _fit_blend(fleet, whole_step, bar)
        late = new
        if not histories.midlife.all():
            # Without midlife_col, it serves only units that turn out not to be new.
            late, _ = _fit_blend(fleet.joined_late(quick=not fleet.takes_midlife), whole_step, bar)
    if fleet.has_inputs and new.report["age"][0] == 1:
        warn(
            "On held-out units, the sensors and settings predict life no better than age alone, so "
            "the model goes by age. summary() shows their errors."
        )
    guard = guard.knowing_wear(histories, lives.failed, new.lost_sensors.importance)
    guard.late_start = _late_start(panel, histories, fleet.typical_life * tick_size)
    profile = FleetProfile.of(histories, len(reader.sensors), fleet.typical_life)
    parts = reader, guard, options.thresholds, (new, late), fleet.typical_life
    folds = fleet.folds if learned[0] is histories else None
    return Trained(
        Predictor(*parts, options.hidden, profile, cap, whole), n_failures, folds, refiners
    )


def _read(
    panel: Panel, reader: Reader, labels: Floats, has_labels: bool, options: Options
) -> tuple[Histories, Lives, Guard]:
    """The training rows go through the same guard as later ones."""
    readings, n_units = reader.read(panel), len(panel.units)
    values = np.hstack([readings.scaled, readings.facts])
    histories = Histories(
        values, values[:, :0], readings.gaps, readings.gaps, panel.offsets, readings.midlife
    )
    histories = histories.aged(np.zeros(n_units))
    lives = Lives.of(histories, labels, panel.units, reader.tick * panel.clock.life_per_step)
    if (
        readings.raw.size
        and lives.failed.any()
        and not has_readings(readings.raw)[histories.by_row(lives.failed)].any()
    ):
        raise ValueError("Every reading of the units with a known life is missing.")
    thresholds, ended = options.thresholds, lives
    histories.levels = readings.raw[:, thresholds.sensors]
    if thresholds.names:
        thresholds = thresholds.approached_by(histories)
        ended = thresholds.label(histories, lives, has_labels)
    seen_failing = ended.failed & (
        histories.ages[histories.last_rows] >= NEAR_THE_END * ended.age - 1
    )
    guard = Guard.of(readings.raw, histories, int(seen_failing.sum()))
    memory = np.zeros((n_units, guard.memory_size))
    trusted = guard.check(
        readings.raw, readings.scaled, readings.gaps, panel.offsets, memory
    ).trusted
    histories.values[:, : trusted.shape[1]] = trusted
    if thresholds.names:
        histories.levels[np.isnan(trusted[:, thresholds.sensors])] = np.nan
        thresholds = thresholds.scaled_like(readings.raw, trusted, guard.noise)
        if has_labels:
            thresholds = thresholds.compared_with(histories, lives)
        lives = thresholds.label(histories, lives, has_labels)
        options.thresholds, histories.levels = thresholds, thresholds.in_own_units(trusted)
    return histories, lives, guard


def _make_fleet(
    histories: Histories,
    lives: Lives,
    weights: Floats,
    reader: Reader,
    cap: float,
    whole_step: float,
    options: Options,
) -> TrainingFleet:
    rng, width = options.rng, len(reader.sensors)
    new = histories.midlife == histories.midlife.all()
    typical = max(float(np.median(lives.age[new])), float(np.median(lives.age[lives.failed])), 1.0)
    summary = HistorySummary.of(histories, reader.moving_facts, typical)
    failure_ages = np.tile(lives.age[:, None], N_DRAWS)
    if lives.given is None:
        # With few failures, the reading that defines failure is the surest sign of wear.
        by_threshold = options.crossing is not None and lives.failed.sum() < 10
        sensors = options.thresholds.sensors if by_threshold else np.arange(width)
        failure_ages = draw_failure_ages(
            histories, lives, weights, summary, sensors, whole_step / 2, rng
        )
    watch = float(np.quantile(histories.ages[histories.last_rows], 0.9)) + 1
    unknowable = np.average(failure_ages.std(axis=1) > UNKNOWABLE * watch, weights=weights) > 0.5
    horizon = min(cap, max(NEAR_TERM * watch, 2.0)) if unknowable else cap
    if not unknowable and not lives.failed.all():
        typical = max(float(np.median(failure_ages[new])), 1.0)
        summary = HistorySummary.of(histories, reader.moving_facts, typical)

    labels = histories.by_row(failure_ages.mean(axis=1)) - histories.ages
    labels = np.where(labels < -1e-6, np.nan, np.maximum(labels, 0))  # rows past a threshold
    if lives.given is not None:
        labels, typical = lives.given.copy(), max(typical, float(np.nanmax(lives.given)) / 2)
    if width:  # a later row without readings is answered by counting down
        blind = ~has_readings(histories.values[:, :width]) & (histories.gaps > 0)
        labels[blind & ~np.isnan(labels[~blind]).all()] = np.nan
    return TrainingFleet(
        histories,
        labels,
        failure_ages,
        lives.failed,
        lives.age,
        weights,
        deal_folds(lives.age, lives.failed, N_FOLDS, rng),
        np.arange(histories.n_units),
        int(lives.failed.sum()),
        typical,
        horizon,
        mostly_survives=bool(unknowable),
        counts_down=lives.given is None,
        has_inputs=histories.values.shape[1] > 0,
        takes_midlife=reader.midlife_col is not None,
        summary=summary,
        options=options,
    )


def _fit_blend(fleet: TrainingFleet, whole_step: float, bar: Any) -> tuple[Blend, list[Any]]:
    fits = []
    for fitter in FITTERS:
        if (fit := fitter(fleet)) is not None:
            fits.append(fit)
        bar.update()
    guessed = np.average(fleet.teaches & ~fleet.failed, weights=fleet.weights)
    if (
        guessed > MANY_RUNNING
        and fleet.n_failures > 1
        and not (fleet.mostly_survives or fleet.uncut)
    ):
        # So that keeping the running units is never worse than dropping them. Far from failure
        # these would be biased, as the units that failed are the short-lived ones.
        failed = replace(fleet, failed_only=True)
        for fit in filter(None, (fitter(failed) for fitter in SHARPEST)):
            fits.append(
                replace(fit, name=f"{fit.name}, failed units only", required=False, near_only=True)
            )
    refiners = [fit.final.refinement.regressors for fit in fits if hasattr(fit.final, "refinement")]
    return fit_blend(fleet, fits, whole_step), refiners[0] if refiners else []


def _simulated(real: Histories, options: Options) -> tuple[Histories, Lives, Floats]:
    histories, ages = options.crossing.simulate(real, options.rng)
    thresholds = options.thresholds
    histories.values[:, thresholds.sensors] = (
        histories.levels - thresholds.intercepts
    ) / thresholds.slopes
    return histories, Lives(ages, np.ones(len(ages), dtype=bool)), np.ones(len(ages))


def _stretched(histories: Histories, lives: Lives) -> tuple[Histories, Lives, Floats]:
    """One unit cannot be held out, so it stands for a few that wear faster and slower."""
    warn(
        "Only 1 unit is in X, so the spread of lives is assumed, not learned. If X holds "
        "several, set unit_col."
    )
    stretch = np.exp(USUAL_SPREAD * ndtri((np.arange(N_FOLDS) + 0.5) / N_FOLDS))
    copies, _ = histories.take(np.zeros(N_FOLDS, dtype=np.intp))
    by_row = copies.by_row(stretch)
    copies = replace(copies, gaps=copies.gaps * by_row, ages=copies.ages * by_row)
    given = None if lives.given is None else np.tile(lives.given, N_FOLDS) * by_row
    failed: Bools = np.ones(N_FOLDS, dtype=bool)
    return (
        copies,
        replace(lives, age=lives.age * stretch, failed=failed, given=given),
        np.ones(N_FOLDS),
    )


def _late_start(panel: Panel, histories: Histories, typical_life: float) -> tuple[float, float]:
    """Time is an age if it is a number at which all units seen from new start together."""
    starts = panel.stamps[panel.offsets[:-1][~histories.midlife], 0]
    if panel.clock.kind != "number" or len(starts) < 3 or np.ptp(starts) > 0.1 * typical_life:
        return np.inf, np.inf
    # Far beyond any life, the times have another origin.
    return float(starts.max() + 0.15 * typical_life), float(starts.max() + 3 * typical_life)


def _no_failure_message(options: Options) -> str:
    if options.thresholds.names:
        return (
            f"No unit has failed, and {', '.join(map(repr, options.thresholds.names))} shows no "
            "drift toward its threshold, so there is no life to learn from. Check the column and "
            "the level, or wait for longer histories."
        )
    return (
        "y is NaN on every row, so no unit has failed and there is no life to learn from. If a "
        "unit fails when a reading reaches some level, give that as threshold."
    )
