"""Reduces the sensors to a few health indices: the directions in which units drift as they wear.

A fleet has many rows but few units. Given every sensor, a regressor learns to recognise each
training unit by its noise; given two or three indices, it has to learn how wear proceeds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from sklearn.linear_model import RidgeCV

from skrel._core.persistence import saved_as
from skrel._core.scaling import has_readings
from skrel._core.typing import Bools, Floats
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories
from skrel.rul._indices._cleaning import Cleaner

MAX_INDICES = 8
#: Histories are compared through the means of this many equal parts.
N_PARTS = 7
#: An index must drift this many times more, in mean square, than noise alone would make it.
MIN_DRIFT = 2.2
#: An index drifts little if it has less than this share of the first one's drift.
LITTLE_DRIFT = 0.1
#: A baseline takes this share of a typical history's rows, and ends at this share of a life.
BASELINE_SHARES = (0.15, 0.18)
#: The indices are learned from at most this many failed units.
MAX_UNITS = 400
#: Jumps over two rows have the variance of those over one if they are noise, and four times that
#: if they are trend.
NOISE_LIKE = 1.4


@saved_as("rul.health_indices")
@dataclass
class HealthIndices:
    """A causal map from sensors and facts to indices whose noise is about 1."""

    cleaner: Cleaner
    #: From the cleaned columns and their jitter, about ``origin``.
    weights: Floats
    origin: Floats
    #: By index, whether it drifts so little that its level mostly tells units apart.
    drifts_little: Bools
    #: A unit's baseline is the mean of its first so many readings, up to this age.
    baseline_rows: int = 1
    baseline_age: float = 0.0

    @classmethod
    def of(cls, fleet: TrainingFleet) -> "HealthIndices":
        """Facts may foretell life, but do not wear."""
        whole = fleet.failed & ~fleet.histories.midlife
        whole = whole if whole.any() else fleet.failed
        order = fleet.options.rng.permutation(len(whole))
        chosen = np.append(order[whole[order]][:MAX_UNITS], order[~whole[order]][: MAX_UNITS // 4])
        units = np.sort(chosen)
        part, failed, life = (
            fleet.histories.take(units)[0],
            whole[units],
            fleet.failure_ages[units, 0],
        )
        width = part.values.shape[1]
        is_sensor = np.arange(width) < fleet.summary.n_sensors
        early = part.by_row(failed) & (part.ages <= np.median(life[failed]) / N_PARTS)
        cleaner = Cleaner.of(part.values, part.offsets, early, is_sensor)
        memory = np.tile(cleaner.initial_memory(), (len(life), 1))
        cleaned = cleaner.advance(part.values, part.offsets, part.midlife, memory)

        seen = has_readings(cleaned)
        histories = np.split(cleaned[seen], np.cumsum(seen)[part.offsets[1:-1] - 1].tolist())
        usable = np.array([len(history) >= 2 for history in histories])
        if not usable.any():
            return cls(cleaner, np.eye(2 * width, 1), np.zeros(2 * width), np.zeros(1, bool))
        histories = [history for history in histories if len(history) >= 2]
        parts = np.array([_part_means(history) for history in histories])
        ended = failed[usable] if failed[usable].any() else np.ones(len(parts), dtype=bool)
        weights, energies = _drift_directions(histories, parts, ended, np.tile(is_sensor, 2))
        little = energies < LITTLE_DRIFT * energies[0]
        drifts = (parts[:, 1:] - parts[:, :1])[ended].reshape(-1, 2 * width)
        cleaner = cleaner.knowing(drifts, weights)
        foretelling = _foretelling_direction(
            parts[ended, 0], life[usable][ended], weights[:, ~little]
        )
        if foretelling is not None:
            weights, little = np.column_stack([weights, foretelling]), np.append(little, False)
        n_rows = max(round(BASELINE_SHARES[0] * float(np.median([*map(len, histories)]))), 1)
        origin, age = parts[ended, 0].mean(axis=0), BASELINE_SHARES[1] * fleet.typical_life
        return cls(cleaner, weights, origin, little, n_rows, age)

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    def initial_memory(self) -> Floats:
        return self.cleaner.initial_memory()

    def advance(self, histories: Histories, memory: Floats) -> Floats:
        """The indices at each row; NaN where no reading tells of wear."""
        cleaned = self.cleaner.advance(
            histories.values, histories.offsets, histories.midlife, memory
        )
        return cleaned @ self.weights - self.origin @ self.weights


def _part_means(history: Floats) -> Floats:
    starts = np.arange(N_PARTS) * len(history) // N_PARTS
    sizes = np.maximum(np.diff(starts, append=len(history)), 1)
    return np.add.reduceat(history, starts) / sizes[:, None]


def _drift_directions(
    histories: list[Floats], parts: Floats, ended: Bools, can_wear: Bools
) -> tuple[Floats, Floats]:
    """Maximises drift from the unit's own start over row-to-row noise; gives those ratios too."""
    width = parts.shape[2]
    # Successive jitters share a reading, so rows two apart show the noise more truly.
    jumps = [h[2:] - h[:-2] if len(h) > 2 else h[1:] - h[:1] for h in histories]
    noise = np.sum([jump.T @ jump for jump in jumps], axis=0) / (2 * sum(map(len, jumps)))
    drifts = (parts[:, 1:] - parts[:, :1])[ended]
    rows_per_part = np.maximum([len(history) / N_PARTS for history in histories], 1)[ended]
    by_noise = 2 * np.mean(1 / rows_per_part)

    useful = can_wear & ~_wanders(drifts, by_noise * noise.diagonal())
    # Jitter counts only where it clearly changes with wear, as vibration does.
    useful[width // 2 :] &= (np.abs(_t_statistic(drifts[:, -1])) > 5)[width // 2 :]
    useful[width // 2 :] &= (drifts[:, -1].mean(axis=0) ** 2 > 0.1)[width // 2 :]
    # On smooth or sparse readings it is the trend over again, and would corrupt the index.
    single = np.vstack([np.diff(history[:, : width // 2], axis=0) for history in histories])
    useful[width // 2 :] &= 2 * noise.diagonal()[: width // 2] < NOISE_LIKE * np.mean(
        single**2, axis=0
    )
    if not useful.any():
        useful[: width // 2] = can_wear[: width // 2]
    kept = np.ix_(useful, useful)
    flat = drifts.reshape(-1, width)
    ridge = (0.01 + useful.sum() / sum(map(len, jumps))) * np.eye(useful.sum())
    energies, vectors = eigh((flat.T @ flat / len(flat))[kept], noise[kept] + ridge)
    directions = np.zeros((width, len(energies)))
    directions[useful] = vectors[:, ::-1]

    along = np.mean((drifts @ directions) ** 2, axis=0)
    # Among many directions and few units, the largest stands out by chance alone.
    chance = (1 + np.sqrt(useful.sum() / (3 * len(drifts)))) ** 2
    chosen = energies[::-1] > max(MIN_DRIFT, 1.3 * chance) * by_noise
    chosen &= along.max(axis=0) > MIN_DRIFT * along[0]
    chosen[0] |= not chosen.any()
    directions = directions[:, chosen][:, :MAX_INDICES]
    signs = np.where(drifts[:, -1].mean(axis=0) @ directions < 0, -1, 1)
    return directions * signs, energies[::-1][chosen][:MAX_INDICES]


def _wanders(drifts: Floats, by_noise: Floats) -> Bools:
    """Sensors that stray from the start like a random walk or a season, not like wear.

    Wear gathers pace, or heads one way, or ends at about the same distance in every unit.
    """
    early, late = np.mean(drifts[:, 0] ** 2, axis=0), np.mean(drifts[:, -1] ** 2, axis=0)
    gathers_pace = late > 16 * early
    one_way = np.abs(_t_statistic(drifts[:, -1])) > 3
    same_distance = np.mean(np.abs(drifts[:, -1]), axis=0) ** 2 > 0.8 * late
    return (early > 3 * by_noise) & ~(gathers_pace | one_way | same_distance)


def _t_statistic(samples: Floats) -> Floats:
    return samples.mean(axis=0) * np.sqrt(len(samples) - 1) / (samples.std(axis=0) + 1e-12)


def _foretelling_direction(starts: Floats, life: Floats, directions: Floats) -> Floats | None:
    """A direction in which a new unit's levels foretell its life beyond what the indices do.

    This keeps a sensor that never drifts but matters, such as a unit's load or size.
    """
    if len(life) < 10:
        return None
    target, sensors = np.log1p(life), starts[:, : starts.shape[1] // 2]
    spread = sensors.std(axis=0) + 1e-6
    indices = starts @ directions
    alphas = np.logspace(-1, 3, 9)
    without = RidgeCV(alphas).fit(indices / (indices.std(axis=0) + 1e-6), target)
    with_all = RidgeCV(alphas).fit(sensors / spread, target)
    # The scores are leave-one-out errors, negated.
    if with_all.best_score_ <= 0.7 * without.best_score_ or not with_all.coef_.any():
        return None
    weights = with_all.coef_ / spread
    return np.append(weights / np.linalg.norm(weights), np.zeros_like(weights))
