import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skrel import HybridSemiMarkovHMM
from skrel.durations import FAMILIES, Gamma, Poisson
from skrel.emissions import Gaussian
from skrel.hsmm import fit_quietly, require_failure_state
from tests.hsmm.fleets import (
    IDS,
    assert_monotone,
    hybrid_model,
    left_to_right,
    wearing_fleet,
    wearing_model,
)

short_runs = pytest.mark.filterwarnings("ignore:EM did not", "ignore:max_duration")


@pytest.mark.parametrize("init", ["hotelling", "equal", "accelerating", "kmeans"])
def test_a_wearing_fleet_is_recovered_from_every_start(init):
    model, truth = left_to_right(init=init).fit(wearing_fleet(300)), wearing_model()
    assert model.converged_
    assert_allclose(model.summary().mean_stay, truth.summary().mean_stay, rtol=0.06)
    assert_allclose(model.emission_.means_, truth.emission_.means_, atol=0.2)
    assert_allclose(model.transmat_, truth.transmat_, atol=0.01)


def test_a_hybrid_chain_is_recovered_with_states_in_order():
    truth = hybrid_model()
    X, states = truth.sample(10, 1000, random_state=0)
    model = HybridSemiMarkovHMM(3, semi=[0, 1, 0], n_init=4, random_state=0, **IDS).fit(X)
    assert_allclose(model.transmat_, truth.transmat_, atol=0.05)
    assert_allclose(model.summary().mean_stay, [5, 12.5, 10 / 3], rtol=0.08)
    assert (model.predict(X) == states).mean() > 0.98
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert_allclose([model.aic(X), model.bic(X)], [model.aic(), model.bic()])
    assert model.bic() - model.aic() == pytest.approx((2 + 5 + 2 + 6) * (np.log(len(X)) - 2))


@short_runs
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_all_markov_em_matches_hmmlearn(kind):
    X = np.random.default_rng(0).normal(size=(300, 2)) + np.repeat([[0], [2], [0]], 100, axis=0)
    start, moves, means = [0.6, 0.4], [[0.7, 0.3], [0.2, 0.8]], np.array([[0.0, 1], [1, 2]])
    peer = GaussianHMM(2, kind, covars_prior=0, n_iter=5, tol=0, init_params="")
    peer.startprob_, peer.transmat_, peer.means_ = np.array(start), np.array(moves), means
    peer.covars_ = np.ones((2, 2)) if kind == "diag" else np.array([np.eye(2)] * 2)
    emission = Gaussian(1, kind, means_init=means[:, None], covariances_init=np.ones((2, 1, 2)))
    model = HybridSemiMarkovHMM(
        2, semi=False, emission=emission, startprob_init=start, transmat_init=moves
    )
    model.set_params(max_iter=5, tol=0).fit(X)
    assert_allclose(model.log_likelihood_, peer.fit(X).score(X), rtol=1e-10)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-9)


@short_runs
@pytest.mark.parametrize("sojourn", [*FAMILIES, "auto"])
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
def test_em_is_monotone_for_every_family(sojourn, topology):
    X = wearing_fleet(12)
    X.loc[::7, "x0"] = np.nan
    model = left_to_right(topology=topology, sojourn=sojourn, max_iter=15, tol=0)
    model.set_params(emission__n_components=2).fit(X.drop(X.index[5::11]))
    assert model.n_iter_ == len(model.history_) == 15
    assert model.history_[-1] == model.log_likelihood_
    assert_monotone(model)


def with_spike(X, columns):
    X = X.copy()
    X.loc[40, columns] = 1e9
    return X


AWKWARD = {
    "constant": lambda X: X.assign(c=518.67, huge=1e12 + 0.1, zero=0),
    "duplicated": lambda X: X.assign(copy=X.x0, mixed=X.x0 - 3 * X.x1),
    "duplicated with holes": lambda X: X.assign(copy=X.x0.mask(X.index % 5 == 0)),
    "quantised": lambda X: X.assign(step=(X.x0 > 3) * 0.01, x1=X.x1.round()),
    "all missing": lambda X: X.assign(dead=np.nan),
    "spike in a cell": lambda X: with_spike(X, ["x0"]),
    "spike in a row": lambda X: with_spike(X.assign(c=1.0), ["x0", "x1", "c"]),
    "wild scales": lambda X: X.assign(x0=X.x0 * 1e-9, x1=X.x1 * 1e9 + 1e13),
    "one-row and two-row units": lambda X: X[(X.unit > 1) | (X.time <= X.unit + 1)],
}


@short_runs
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
@pytest.mark.parametrize(
    "emission", [Gaussian(2), Gaussian(1, "diag"), Gaussian(1, "tied")], ids=str
)
def test_awkward_sensors_fit_cleanly(name, topology, emission):
    X = AWKWARD[name](wearing_fleet(12))
    model = left_to_right(topology=topology, emission=emission, max_iter=25, tol=0).fit(X)
    assert_monotone(model)
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)
    assert np.isfinite(model.score(AWKWARD[name](wearing_fleet(5, seed=1))))
    if topology == "left_to_right":
        life = X.groupby("unit").time.transform("max") - X.time
        assert np.corrcoef(model.predict_rul(X), life)[0, 1] > 0.7


def test_the_units_of_a_sensor_do_not_matter():
    X = wearing_fleet().assign(c=3.0)
    scaled = AWKWARD["wild scales"](X)
    assert_allclose(
        left_to_right().fit(scaled).predict_rul(scaled),
        left_to_right().fit(X).predict_rul(X),
        rtol=1e-6,
    )


@short_runs
def test_a_starved_state_keeps_its_start():
    emission = Gaussian(means_init=[[[0]], [[4]], [[8]], [[1e4]]], covariances_init=[[[1]]] * 4)
    X, _ = hybrid_model().sample(3, 200, random_state=0)
    with pytest.warns(UserWarning, match="State 3 holds no training rows"):
        model = HybridSemiMarkovHMM(4, emission=emission, **IDS).fit(X)
    assert_monotone(model)
    assert_allclose(model.emission_.means_[3], 1e4)
    assert_allclose(model.transmat_.sum(axis=1), 1)


def test_suspended_units_inform_the_fit():
    X = wearing_fleet(300)
    X["failed"] = X.time == X.groupby("unit").time.transform("max")
    X = X[X.time <= 56]
    ends = X.groupby("unit").failed.any().map({True: "failed", False: "alive"})
    model = left_to_right(event_col="failed", max_duration=100).fit(X)
    sensors = X.drop(columns="failed")
    by_mapping = left_to_right(max_duration=100).fit(sensors, end=ends.to_dict())
    dropped = left_to_right().fit(sensors[X.unit.map(ends) == "failed"])
    assert model.log_likelihood_ == by_mapping.log_likelihood_
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert_array_equal(model.predict_rul(X), model.predict_rul(sensors))
    assert model.summary().mean_stay[:3].sum() == pytest.approx(56.5, rel=0.03)
    assert dropped.summary().mean_stay[:3].sum() < 50


def test_open_ended_units_may_run_past_failure():
    X, _ = wearing_model().sample(100, 90, end="open", random_state=0)
    model = left_to_right(sequence_end="open").fit(X)
    assert_allclose(model.emission_.means_, wearing_model().emission_.means_, atol=0.15)


@short_runs
def test_a_mask_keeps_its_zeros_and_finds_its_failure_state():
    mask = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 1, 1], [0, 0, 0, 1]])
    model = left_to_right(topology=mask, semi=[1, 1, 0, 0]).fit(wearing_fleet())
    assert model.failure_state_ == 3
    assert not model.transmat_[mask == 0].any()
    assert_allclose(model.emission_.means_, wearing_model().emission_.means_, atol=0.5)


@pytest.mark.parametrize("part", ["startprob", "transmat", "sojourn", "emission"])
def test_fixed_parts_stay(part):
    truth = hybrid_model()
    model = hybrid_model().set_params(fixed=[part]).fit(truth.sample(5, 200, random_state=0)[0])
    same = {
        "startprob": np.allclose(model.startprob_, truth.startprob_),
        "transmat": np.allclose(model.transmat_, truth.transmat_),
        "sojourn": model.sojourn_ == truth.sojourn_,
        "emission": np.allclose(model.emission_.means_, truth.emission_.means_),
    }
    assert [name for name in same if same[name]] == [part]
    assert model.n_parameters_ < truth.n_parameters_


def test_auto_picks_the_family_of_the_stays():
    truth = wearing_model()
    truth.sojourn_ = [Poisson(25), Poisson(15), Poisson(9), None]
    X, states = truth.sample(150, random_state=0)
    model = left_to_right(sojourn="auto").fit(X + 9 * states[:, None])
    assert model.sojourn_[0].family == "poisson"


@short_runs
def test_more_starts_find_a_likelier_fit():
    X, _ = hybrid_model().sample(3, 300, random_state=0)
    fits = [
        HybridSemiMarkovHMM(3, semi=[1, 0, 0], n_init=n, random_state=0, **IDS).fit(X)
        for n in (1, 8)
    ]
    assert fits[1].log_likelihood_ > fits[0].log_likelihood_ + 10


def test_warnings_say_what_to_change():
    X = wearing_fleet()
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not left_to_right(max_iter=1).fit(X).converged_
    with pytest.warns(UserWarning, match="max_duration=30 cuts off"):
        left_to_right(max_duration=30).fit(X[X.groupby("unit").time.transform("max") < 80])
    with pytest.warns(UserWarning, match="No training unit failed"):
        left_to_right(sequence_end="alive", semi=False).fit(X)


def test_verbose_shows_progress(capsys):
    left_to_right(verbose=1).fit(wearing_fleet())
    assert "log-likelihood per row" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_states": 1}, "at least 2"),
        ({"n_states": 10**9}, "n_states must be an integer from 1 to"),
        ({"topology": "ring"}, "topology must be one of"),
        ({"topology": np.ones((3, 3))}, r"shape \(4, 4\)"),
        ({"topology": "ergodic", "sequence_end": "failed"}, "no failure state"),
        ({"semi": [1, 1, 1, 1]}, "State 3 is never left"),
        ({"sojourn": "normal"}, "sojourn.*must be one of"),
        ({"sojourn": [Gamma(1, 1)]}, "each of 4 states"),
        ({"max_duration": 5}, "Unit 0 is impossible.*max_duration"),
        ({"max_duration": 10**10}, "max_duration must be"),
        ({"transmat_init": np.full((4, 4), 0.25)}, r"transmat_init\[0, 0\] must be 0"),
        ({"startprob_init": [1, 1, 0, 0]}, "must sum to 1"),
        ({"fixed": ["means"]}, "fixed must be one of"),
        ({"event_col": "x0"}, "'x0' must be true or false"),
        ({"emission": "gaussian"}, "emission must come from"),
        ({"emission__n_components": 0}, "n_components must be"),
        ({"tol": -1}, "tol must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_refused_fit_leaves_the_model_as_it_was(params, message):
    X = wearing_fleet(10)
    model = left_to_right().fit(X)
    before = model.summary()
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(X)
    pd.testing.assert_frame_equal(model.summary(), before)


def test_a_failure_must_be_the_last_row():
    X = wearing_fleet(3)
    with pytest.raises(ValueError, match="unit 0 at 'time' = 4, which is not its last row"):
        left_to_right(event_col="failed").fit(X.assign(failed=X.time == 4))


def test_a_quiet_fit_is_the_same_fit_without_its_warnings():
    X = wearing_fleet(10)
    with pytest.warns(ConvergenceWarning):
        loud = left_to_right(max_iter=1).fit(X)
    assert fit_quietly(left_to_right(max_iter=1), X).log_likelihood_ == loud.log_likelihood_
    assert_array_equal(loud.state_places_["stage"], [0, 1, 2, 3])


def test_a_failure_state_can_be_required_before_a_fit():
    assert require_failure_state(left_to_right(n_branches=2)) == 6
    with pytest.raises(ValueError, match="needs a failure state"):
        require_failure_state(HybridSemiMarkovHMM())
