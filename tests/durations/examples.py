"""Laws with their SciPy twins, and strategies for laws and counts."""

import numpy as np
from hypothesis import strategies as st
from scipy import stats

from skrel.durations import (
    Gamma,
    Geometric,
    Logarithmic,
    LogNormal,
    NegativeBinomial,
    Nonparametric,
    Poisson,
    Uniform,
    Weibull,
)

TABLE = [0.125, 0.0, 0.375, 0.25, 0.25]
TWINS = {
    Gamma(3.5, 4): stats.gamma(3.5, scale=4),
    Gamma(0.05, 30): stats.gamma(0.05, scale=30),
    Weibull(2.5, 14): stats.weibull_min(2.5, scale=14),
    Weibull(0.7, 5): stats.weibull_min(0.7, scale=5),
    LogNormal(2, 0.6): stats.lognorm(0.6, scale=np.exp(2)),
    Poisson(6.5): stats.poisson(6.5, loc=1),
    Poisson(2.5, shift=3): stats.poisson(2.5, loc=3),
    NegativeBinomial(2.5, 7, shift=2): stats.nbinom(2.5, 2.5 / 9.5, loc=2),
    NegativeBinomial(300, 9): stats.nbinom(300, 300 / 309, loc=1),
    Logarithmic(0.9): stats.logser(0.9),
    Logarithmic(0.3): stats.logser(0.3),
    Geometric(0.2): stats.geom(0.2),
    Uniform(6): stats.randint(1, 7),
    Nonparametric(TABLE): stats.rv_discrete(values=(range(1, 6), TABLE))(),
}
LAWS = list(TWINS)
PARAMETRIC = LAWS[:-2]


def twin_pmf(law, length):
    twin, u = TWINS[law], np.arange(1, length + 1)
    if isinstance(twin.dist, stats.rv_discrete):
        return twin.pmf(u)
    return np.where(u < twin.median(), twin.cdf(u) - twin.cdf(u - 1), twin.sf(u - 1) - twin.sf(u))


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


any_law = st.one_of(
    st.builds(Gamma, magnitudes(-6, 6), magnitudes(-12, 12)),
    st.builds(Weibull, magnitudes(-6, 6), magnitudes(-12, 12)),
    st.builds(LogNormal, st.floats(-100, 100), magnitudes(-6, 6)),
    st.builds(Poisson, magnitudes(-12, 12)),
    st.builds(NegativeBinomial, magnitudes(-12, 12), magnitudes(-12, 12)),
    st.builds(Logarithmic, st.floats(0, 1, exclude_min=True, exclude_max=True)),
    st.builds(Geometric, magnitudes(-12, -1e-9)),
    st.lists(magnitudes(-200, 0), min_size=30, max_size=50).map(
        lambda weights: Nonparametric(np.divide(weights, sum(weights)))
    ),
)
any_counts = st.lists(st.just(0.0) | magnitudes(-2, 2) | magnitudes(-320, 5), max_size=30)
