import pickle
from itertools import permutations

import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge

import skrel
from skrel._core.nested import NestedDefaultsMixin


class Parent(NestedDefaultsMixin, BaseEstimator):
    def __init__(self, part=None, strength=1):
        self.part, self.strength = part, strength

    def _default_parts(self):
        return {"part": Ridge(alpha=self.strength, max_iter=10 * self.strength)}


def described(model):
    return {key: repr(value) for key, value in model.get_params().items()}


@pytest.mark.parametrize("between", [lambda m: m, clone, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (Parent, {"strength": 2, "part__tol": 0.5, "part__alpha": 1}),
        (
            skrel.RULRegressor,
            {"refiner": None, "hmm__n_states": 5, "hmm__emission__n_components": 2},
        ),
        (skrel.HybridSemiMarkovHMM, {"n_states": 2, "emission__n_components": 3}),
    ],
)
def test_the_order_of_calls_does_not_matter(kind, params, between):
    at_once = described(kind().set_params(**params))
    for order in permutations(params):
        model = kind()
        for key in order:
            model = between(model.set_params(**{key: params[key]}))
        assert described(model) == at_once, order


def test_a_part_that_the_user_gave_follows_no_default():
    model = Parent().set_params(part__tol=0.5).set_params(part=Ridge(alpha=1))
    assert model.set_params(strength=2).part.alpha == 1
    assert vars(model).keys() == {"part", "strength"}


def test_changes_made_on_the_part_itself_are_kept():
    model = Parent().set_params(part__tol=0.5)
    model.part.alpha = 7
    part = model.set_params(strength=2).part
    assert (part.alpha, part.tol, part.max_iter) == (7, 0.5, 20)
