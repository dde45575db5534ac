"""Stands in for lost sensors from the others, and says how much was lost with them.

The sensors' drifts and the age are taken to be jointly normal, with life linear in them. That is
crude, and serves only to fill gaps and to set the width.
"""

from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats
from skrel.rul._features import BASELINE, LATEST, SPREAD
from skrel.rul._fleet import TrainingFleet

#: A sensor counts as wholly lost once it is overdue by this share of a typical life.
FADE_SHARE = 0.1
#: Added to the variances, as shares of them: correlations seen in few units are partly chance.
RIDGE = 0.05


@saved_as("rul.lost_sensors")
@dataclass
class LostSensors:
    #: Of each sensor's drift from its baseline, and last of the age.
    mean: Floats
    covariance: Floats
    #: Of the square root of life on the drifts.
    effects: Floats
    importance: Floats
    fade: float

    @classmethod
    def of(cls, fleet: TrainingFleet) -> "LostSensors":
        width, features = fleet.summary.n_sensors, fleet.features
        columns = np.column_stack(
            [
                features[:, features.shape[1] - width :],
                features[:, 0],
                np.sqrt(fleet.target + fleet.life_offset),
            ]
        )
        weights = fleet.sample.weights / fleet.sample.weights.sum()
        mean = weights @ columns
        joint = (columns - mean).T * weights @ (columns - mean)
        covariance = joint[:-1, :-1] + np.diag(RIDGE * joint.diagonal()[:-1] + 1e-12)
        effects = np.linalg.solve(covariance, joint[:-1, -1])[:-1]
        importance = np.abs(effects) * np.sqrt(covariance.diagonal()[:-1]) + 1e-12
        importance /= importance.sum() or 1
        return cls(mean[:-1], covariance, effects, importance, FADE_SHARE * fleet.typical_life)

    def fill(self, summary: Floats, ages: Floats, overdue: Floats) -> None:
        """Moves the held means of overdue sensors toward what the other sensors imply."""
        width = len(self.effects)
        for lost, rows in _patterns(overdue > 0):
            views = summary[rows, :SPREAD, :width]
            drifts = views[:, LATEST:] - views[:, [BASELINE]]
            known = np.concatenate(
                [
                    drifts[:, :, ~lost],
                    np.broadcast_to(ages[rows, None, None], (*drifts.shape[:2], 1)),
                ],
                axis=2,
            )
            implied = (
                self.mean[:-1][lost]
                + (known - self.mean[np.append(~lost, True)]) @ self._given(lost)[0]
            )
            faded = np.minimum(overdue[rows][:, None, lost] / self.fade, 1)
            views[:, LATEST:, lost] += faded * (implied - drifts[:, :, lost])
            summary[rows, :SPREAD, :width] = views

    def shares(self, overdue: Floats) -> tuple[Floats, Floats]:
        """By row, the share of what the sensors told that is lost, and of their importance."""
        lost_news, faded = np.zeros(len(overdue)), np.minimum(overdue / self.fade, 1)
        whole = self._unexplained(np.ones(len(self.effects), dtype=bool)) + 1e-300
        for lost, rows in _patterns(overdue > 0):
            share = min(self._unexplained(lost) / whole, 1.0)
            fading = faded[rows] @ self.importance / self.importance[lost].sum()
            lost_news[rows] = share * fading ** (1 - share)
        return lost_news, faded @ self.importance

    def _given(self, lost: Bools) -> tuple[Floats, Floats]:
        """The regression of the lost drifts on the rest and the age, and their covariance then."""
        lost, kept = np.append(lost, False), np.append(~lost, True)
        between = self.covariance[kept][:, lost]
        slopes = np.linalg.solve(self.covariance[kept][:, kept], between)
        return slopes, self.covariance[lost][:, lost] - between.T @ slopes

    def _unexplained(self, lost: Bools) -> float:
        return max(float(self.effects[lost] @ self._given(lost)[1] @ self.effects[lost]), 0.0)


def _patterns(lost: Bools) -> list[tuple[Bools, np.ndarray]]:
    """Each set of lost sensors that occurs, with its rows."""
    rows = np.flatnonzero(lost.any(axis=1))
    packed = np.packbits(lost[rows], axis=1)
    codes = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_inverse=True)[1]
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    return [(lost[group[0]], group) for group in groups if group.size]
