"""The posterior by a product Gauss-Legendre rule, on a box that grows until it holds the mass."""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import logsumexp, roots_legendre
from scipy.stats import qmc

from skrel._core.typing import Floats, Ints
from skrel.ngss._inference.density import PosteriorDensity
from skrel.ngss._inference.posterior import N_COMPONENTS, Posterior

#: Most nodes in all, and for one parameter.
MAX_NODES, MAX_NODES_EACH = 5_000_000, 5000
#: Most nodes times rows.
MAX_WORK = 10_000_000_000
#: The log of a marginal density over its peak below which a face of the box is negligible.
NEGLIGIBLE = -8.0
#: The widest spacing of nodes, in conditional standard deviations.
SPACING = 1.25
#: Nodes times rows that take a few hundredths of a second, and a few seconds.
CHEAP_WORK, REFINING_WORK = 1e7, 1e9
#: How far the mass of a smooth marginal may be from 1: before refining, and before warning.
ROUGH, TOO_ROUGH = 0.002, 0.02
#: A face moves out by up to 1.7 times a round, so these reach several hundred times as far.
MAX_ROUNDS = 12
_TOO_COARSE = "the quadrature grid is too coarse for this posterior"


@dataclass
class _Grid:
    """The posterior at the nodes of one rule."""

    nodes: list[Floats]
    log_likelihoods: Floats
    mass: Floats
    log_evidence: float
    #: For each parameter, the mass and the log marginal density at its nodes.
    margins: list[Floats]
    log_densities: list[Floats]

    @classmethod
    def on(cls, target: PosteriorDensity, box: Floats, counts: list[int]) -> "_Grid":
        rules = [_rule(count, *ends) for count, ends in zip(counts, box, strict=True)]
        nodes, weights = [rule[0] for rule in rules], [rule[1] for rule in rules]
        fit, log_mass = _evaluate(target, nodes)
        for along in np.meshgrid(*weights, indexing="ij", sparse=True):
            log_mass += np.log(along)
        log_evidence = float(logsumexp(log_mass))
        mass = np.exp(log_mass - log_evidence)
        margins = [_margin(mass, axis) for axis in range(len(box))]
        logs = [np.log(np.maximum(m, 1e-300) / w) for m, w in zip(margins, weights, strict=True)]
        return cls(nodes, fit, mass, log_evidence, margins, logs)

    def smooth_marginal(self, axis: int, ends: Floats) -> tuple[Floats, Floats, float]:
        """Fine points, the distribution function at them, and the error in its total mass.

        A spline of the log density is exact for a normal law, but overshoots beside a cliff,
        where a monotone curve does not.
        """
        fine, logs = np.linspace(ends[0], ends[1], 1025), self.log_densities[axis]
        found = []
        for curve in (CubicSpline, PchipInterpolator):
            density = np.exp(curve(self.nodes[axis], np.maximum(logs, logs.max() - 60))(fine))
            cdf = cumulative_trapezoid(density, fine, initial=0)
            found.append((fine, cdf / cdf[-1], abs(cdf[-1] - 1)))
        return found[0] if found[0][2] <= max(ROUGH, found[1][2]) else found[1]


def integrate(
    target: PosteriorDensity,
    mode: Floats,
    covariance: Floats,
    n_nodes: int | None,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Posterior, Floats, str | None]:
    """The posterior, parameter vectors that stand for it, and what went wrong if anything did."""
    grid, box, trouble = _enclose(target, mode, covariance, n_nodes)
    while True:
        smooth = [grid.smooth_marginal(axis, ends) for axis, ends in enumerate(box)]
        errors, counts = np.array([part[2] for part in smooth]), list(grid.mass.shape)
        counts[errors.argmax()] *= 2
        affordable = _fits(counts, _row_cost(target), REFINING_WORK)
        if n_nodes or errors.max() <= ROUGH or not affordable:
            break
        grid = _Grid.on(target, box, counts)
    if max(margin.max() for margin in grid.margins) > 0.6 or not errors.max() <= TOO_ROUGH:
        trouble = _TOO_COARSE

    def natural(axis: int, z: Floats) -> Floats:
        points = np.tile(mode, (len(z), 1))
        points[:, axis] = z
        return target.theta(points)[:, target.free][:, axis]

    mass, margins = grid.mass, grid.margins
    values = [natural(axis, z) for axis, z in enumerate(grid.nodes)]
    mean = np.array([margin @ value for margin, value in zip(margins, values, strict=True)])
    marginals = [np.array([natural(axis, z), cdf]) for axis, (z, cdf, _) in enumerate(smooth)]
    centre = target.theta(mode)
    centre[target.free] = mean
    mean_fit = float(mass[mass > 0] @ grid.log_likelihoods[mass > 0])
    posterior = Posterior(
        target.names,
        _draw(mass, margins, marginals, n_draws, rng)[None],
        mean,
        _covariance(mass, [value - m for value, m in zip(values, mean, strict=True)]),
        grid.log_evidence,
        2 * target.likelihood.value(centre) - 4 * mean_fit,
        marginals=marginals,
    )
    return posterior, target.theta(_representatives(mass, grid.nodes)), trouble


def _enclose(
    target: PosteriorDensity, mode: Floats, covariance: Floats, n_nodes: int | None
) -> tuple[_Grid, Floats, str | None]:
    """Widens a box around the mode until the posterior is negligible on each face."""
    spread, n_rows = np.sqrt(np.diag(covariance)), _row_cost(target)
    narrow = spread / np.sqrt(np.diag(np.linalg.inv(covariance / np.outer(spread, spread))))
    reach = np.outer(spread, [-1, 1]) * (4.6 if len(mode) > 3 else 6.0)
    for _ in range(MAX_ROUNDS):
        box = (mode[:, None] + reach).clip(target.limits[:, :1], target.limits[:, 1:])
        needed = np.ceil(np.pi / 2 * np.ptp(box, axis=1) / (SPACING * narrow))
        counts = [n_nodes] * len(mode) if n_nodes else _top_up(needed, n_rows)
        _check_size(counts, n_rows)
        grid = _Grid.on(target, box, counts)
        faces = np.array([logs[[0, -1]] - logs.max() for logs in grid.log_densities])
        open_faces = (faces > NEGLIGIBLE) & (box != target.limits)
        if not open_faces.any():
            return grid, box, _TOO_COARSE if (2 * np.array(counts) < needed).any() else None
        reach *= np.where(open_faces, np.clip(1.1 * NEGLIGIBLE / (faces - 1e-9), 1.2, 2) ** 0.8, 1)
    return grid, box, "the posterior has tails too heavy for quadrature"


def _row_cost(target: PosteriorDensity) -> int:
    return len(target.likelihood.X) * target.likelihood.grid_cost


def _top_up(needed: Floats, n_rows: int) -> list[int]:
    """At least 12 nodes a parameter, and up to 64 while they come cheap."""
    for least in range(64, 11, -1):
        counts = [int(max(count, least)) for count in needed]
        if prod(counts) * max(n_rows, 50) <= CHEAP_WORK:
            break
    return counts


def _fits(counts: list[int], n_rows: int, work: float) -> bool:
    return prod(counts) <= min(MAX_NODES, work / n_rows) and max(counts) <= MAX_NODES_EACH


def _check_size(counts: list[int], n_rows: int) -> None:
    if not _fits(counts, n_rows, MAX_WORK):
        raise ValueError(
            f"The quadrature grid is too large: {len(counts)} parameters take {prod(counts):,} "
            f"nodes, where these rows allow {min(MAX_NODES, MAX_WORK // n_rows):,} in all and "
            f"{MAX_NODES_EACH:,} a parameter. Use inference='mcmc', or lower n_nodes."
        )


def _rule(count: int, low: float, high: float) -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def _margin(mass: Floats, *kept: int) -> Floats:
    return mass.sum(axis=tuple(axis for axis in range(mass.ndim) if axis not in kept))


def _evaluate(target: PosteriorDensity, nodes: list[Floats]) -> tuple[Floats, Floats]:
    """The log-likelihood, and the log of prior times likelihood, at every node."""
    layout, likelihood = target.layout, target.likelihood
    fixed = target.discount is not None
    axes = [np.empty(0), *nodes] if fixed else nodes
    discounts = np.array([target.discount]) if fixed else np.sin(axes[0]) ** 2
    mesh = np.meshgrid(*axes[target.linear], indexing="ij")
    linear = np.reshape(mesh, (len(mesh), -1)) if mesh else np.empty((0, 1))
    all_shapes = np.exp(list(product(*axes[layout.shapes])))
    fit = np.empty((len(discounts), len(all_shapes), linear.shape[1]))
    prior = np.empty(fit.shape[1:])
    width = int(np.clip(4e6 // len(likelihood.X), 4, 512))
    for i, shapes in enumerate(all_shapes):
        prior[i] = target.log_prior_of_rest(shapes, linear.T)
        for first in range(0, linear.shape[1], width):
            part = slice(first, first + width)
            fit[:, i, part] = likelihood.on_grid(discounts, shapes, linear[:, part])
    density = fit + prior + target.log_prior_of_discount(discounts)[:, None, None]
    density[~np.isfinite(density)] = -np.inf
    shape = [len(axis) for axis in nodes]
    return fit.reshape(shape), density.reshape(shape)


def _covariance(mass: Floats, deviations: list[Floats]) -> Floats:
    covariance = np.empty((mass.ndim, mass.ndim))
    for i, first in enumerate(deviations):
        covariance[i, i] = _margin(mass, i) @ first**2
        for j in range(i):
            covariance[i, j] = covariance[j, i] = deviations[j] @ _margin(mass, j, i) @ first
    return covariance


def _draw(
    mass: Floats, margins: list[Floats], marginals: list[Floats], n: int, rng: np.random.Generator
) -> Floats:
    """Whole nodes by their mass, each then spread over its share of the smooth marginals."""
    cells = np.unravel_index(rng.choice(mass.size, n, p=mass.ravel() / mass.sum()), mass.shape)
    columns = []
    for cell, margin, (values, cdf) in zip(cells, margins, marginals, strict=True):
        ranks = np.cumsum(margin)[cell] - margin[cell] * rng.random(n)
        columns.append(np.interp(ranks, cdf, values))
    return np.column_stack(columns)


def _representatives(mass: Floats, nodes: list[Floats]) -> Floats:
    """Equally weighted nodes that cover the mass evenly, so that predictions need no seed.

    Each coordinate of a Sobol point picks a node from its law given the coordinates before it.
    """
    ranks = qmc.Sobol(mass.ndim, scramble=False).random(N_COMPONENTS) + 0.5 / N_COMPONENTS
    cells: list[Ints] = []
    for axis, rank in enumerate(ranks.T):
        cdf = np.cumsum(_margin(mass, *range(axis + 1))[tuple(cells)], axis=-1)
        cells.append((cdf < rank[:, None] * cdf[..., -1:]).sum(axis=1))
    return np.column_stack([axis[cell] for axis, cell in zip(nodes, cells, strict=True)])
