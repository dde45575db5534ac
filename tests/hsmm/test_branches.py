import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrel import HybridSemiMarkovHMM
from skrel.datasets import make_degradation
from skrel.emissions import Gaussian
from skrel.metrics import make_life_scorer, state_homogeneity
from skrel.preprocessing import BaselineRemover
from tests.hsmm.fleets import assert_monotone, left_to_right, wearing_fleet

IDS = {"unit_col": "unit", "time_col": "cycle"}


def test_branches_separate_fault_modes_then_speeds():
    fleet = make_degradation(60, mean_life=60, n_fault_modes=2, random_state=0)
    X = BaselineRemover(**IDS).fit_transform(fleet.X_train)
    one, four = (
        HybridSemiMarkovHMM(
            6,
            topology="left_to_right",
            n_branches=n,
            emission=Gaussian(1, "tied"),
            max_duration=150,
            random_state=0,
            **IDS,
        ).fit(X)
        for n in (1, 4)
    )
    assert_monotone(four)
    states = four.summary()
    assert (four.n_states_, four.failure_state_) == (21, 20)
    crossing = states.branch.to_numpy()[:, None] != states.branch.to_numpy()
    assert not four.transmat_[:, :-1][crossing[:, :-1]].any()
    assert_allclose(four.startprob_[states.stage == 0].sum(), 1)

    first_rows = X.index.get_level_values("cycle") == 1
    found = states.fault_mode.to_numpy()[four.predict(X)[first_rows]]
    assert state_homogeneity(fleet.units_train.fault_mode, found).min() == 1
    lives = states[:-1].groupby(["fault_mode", "branch"]).mean_stay.sum().to_numpy().reshape(2, 2)
    assert (np.diff(lives) > 0).all()
    assert make_life_scorer()(four, X) > make_life_scorer()(one, X)


def test_tempering_softens_predictions_but_not_scores():
    X = wearing_fleet()
    plain, tempered = (left_to_right(tempering=t).fit(X) for t in (1, 0.2))
    assert tempered.score(X) == plain.score(X)
    assert tempered.filter_proba(X).max(axis=1).mean() < plain.filter_proba(X).max(axis=1).mean()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_branches": 9}, "at least as many units"),
        ({"topology": "ergodic"}, "needs topology"),
        ({"init": "kmeans"}, "cannot start"),
    ],
)
def test_bad_branches(params, message):
    with pytest.raises(ValueError, match=message):
        left_to_right(**{"n_branches": 2} | params).fit(wearing_fleet(5))
