"""HybridSemiMarkovHMM beside hmmlearn on ten real series: best likelihoods and held-out scores."""

import logging
import warnings
from time import process_time

import numpy as np
import real_series
from harness import print_machine, print_table
from hmmlearn.hmm import CategoricalHMM, GaussianHMM, PoissonHMM
from threadpoolctl import threadpool_limits

from skrel import HybridSemiMarkovHMM
from skrel.emissions import Categorical, Gaussian, Poisson

SEEDS = range(10)
#: A fit this close to the best log-likelihood of either library has reached it.
CLOSE = 0.5
TRAINING_SHARE = 0.7
EMISSIONS = {"gaussian": Gaussian(), "counts": Poisson(), "labels": Categorical()}
PEERS = {"gaussian": GaussianHMM, "counts": PoissonHMM, "labels": CategoricalHMM}


def ours(series, seed, semi=False):
    emission = EMISSIONS[series.kind]
    return HybridSemiMarkovHMM(series.n_states, semi=semi, emission=emission, random_state=seed)


def peer(series, seed):
    """hmmlearn with enough iterations to converge; its default of ten seldom does."""
    full = {"covariance_type": "full"} if series.kind == "gaussian" else {}
    options = {"n_iter": 1000, "tol": 1e-3, "implementation": "scaling", "random_state": seed}
    return PEERS[series.kind](series.n_states, **options, **full)


def peer_fit(series, seed, values):
    """The log-likelihood and the model; hmmlearn raises when a state collapses."""
    try:
        model = peer(series, seed).fit(values)
        return model.score(values), model
    except ValueError:
        return -np.inf, None


def best_likelihoods(everything):
    rows = []
    for series in everything:
        began = process_time()
        mine = np.array([ours(series, seed).fit(series.values).log_likelihood_ for seed in SEEDS])
        between = process_time()
        theirs = np.array([peer_fit(series, seed, series.values)[0] for seed in SEEDS])
        seconds = np.diff([began, between, process_time()]) / len(SEEDS)
        best = max(mine.max(), theirs.max())
        reached = [int((found > best - CLOSE).sum()) for found in (mine, theirs)]
        sizes = [len(series.values), series.n_states]
        rows.append([series.name, *sizes, f"{best:.1f}", *reached, *seconds.round(2)])
    header = ["Series", "Rows", "States", "Best", "skrel", "hmmlearn", "skrel, s", "hmmlearn, s"]
    print_table(f"Seeds, of {len(SEEDS)}, that reach the best log-likelihood", header, rows)


def held_out(everything):
    """Each later row is predicted from all rows before it."""
    rows = []
    for series in everything:
        values, cut = series.values, int(TRAINING_SHARE * len(series.values))
        scores = [
            ours(series, 0, semi).fit(values[:cut]).score_samples(values)[cut:].mean()
            for semi in (False, True)
        ]
        fits = (peer_fit(series, seed, values[:cut]) for seed in SEEDS)
        training, model = max(fits, key=lambda fit: fit[0])
        scores.append((model.score(values) - training) / (len(values) - cut))
        rows.append([series.name, *(f"{score:.3f}" for score in scores)])
    header = ["Series", "skrel, Markov", "skrel, gamma stays", "hmmlearn, best of ten seeds"]
    print_table("Mean log density of the held-out end of each series", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print_machine()
    with threadpool_limits(1):
        best_likelihoods(real_series.load())
        held_out(real_series.load())
