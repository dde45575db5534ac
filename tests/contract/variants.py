"""Further settings of the estimators, which reach the kernels that the defaults do not."""

from dataclasses import replace

from skrel import emissions
from skrel.maintenance import ReplacementPolicy
from tests.contract.subjects import SENSORS, SUBJECTS, Subject, hidden


def variant(name, target=None, **params):
    subject = SUBJECTS[name]
    return replace(subject, estimator=subject.new(**params), target=target or subject.target)


VARIANTS = {
    "ergodic mixture": variant("hidden", topology="ergodic", emission=emissions.Gaussian(2)),
    "autoregression": variant("hidden", emission=emissions.Autoregression(), semi=False),
    "additive": variant("hidden", emission=emissions.AdditiveRegression(n_splines=5), semi=False),
    "spline density": variant("hidden", emission=emissions.SplineDensity(5), semi=False),
    "student": variant("hidden", emission=emissions.StudentT(), sojourn="nonparametric"),
    "ngss weibull": variant("ngss", "lasted", family="weibull"),
    "ngss normal": variant("ngss", "lasted", family="normal"),
    "extended filter": variant("hazard", method="ekf", link="cloglog", order=2),
    "unscented filter": variant("hazard", method="ukf"),
    "parametric stays": variant("semi-markov", sojourn="discrete_weibull", censored_start=True),
    "negative binomial": variant("ngss", family="negative_binomial"),
    "inspections": variant("semi-markov", rows="inspection", sojourn="geometric"),
    "covariates": replace(
        variant("semi-markov", covariate_cols=["heat"], sojourn="geometric"),
        features=("state", "heat"),
    ),
    "policy": Subject(
        ReplacementPolicy(hidden(), failure_cost=5, cv=2), SENSORS, ("predict",), "life", True
    ),
}
