"""The posterior by a product Gauss-Legendre rule, on a box that grows until it holds the mass."""

from itertools import product
from math import prod

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, roots_legendre
from scipy.stats import qmc

from skrel._core.typing import Floats, Ints
from skrel.ngss._posterior import N_COMPONENTS, Posterior
from skrel.ngss._target import Target

MAX_NODES = 5_000_000
#: Most nodes times rows.
MAX_WORK = 10_000_000_000
#: The log of a marginal density over its peak below which a face of the box is negligible.
NEGLIGIBLE = -8.0
#: The widest spacing of nodes, in conditional standard deviations.
SPACING = 1.25


def integrate(
    target: Target,
    mode: Floats,
    covariance: Floats,
    n_nodes: int | None,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Posterior, Floats, str | None]:
    """The posterior, parameter vectors that stand for it, and what went wrong if anything did."""
    spread, n_rows = np.sqrt(np.diag(covariance)), len(target.likelihood.X)
    narrow = spread / np.sqrt(np.diag(np.linalg.inv(covariance / np.outer(spread, spread))))
    reach = np.outer(spread, [-1, 1]) * (4.6 if len(mode) > 3 else 6.0)
    trouble = None
    for _ in range(12):
        box = (mode[:, None] + reach).clip(target.limits[:, :1], target.limits[:, 1:])
        needed = np.ceil(np.pi / 2 * np.ptp(box, axis=1) / (SPACING * narrow))
        counts = [n_nodes] * len(mode) if n_nodes else _top_up(needed, n_rows)
        _check_size(counts, n_rows)
        rules = [_rule(count, *ends) for count, ends in zip(counts, box, strict=True)]
        nodes, weights = [rule[0] for rule in rules], [rule[1] for rule in rules]
        fit, log_mass = _evaluate(target, nodes)
        for along in np.meshgrid(*weights, indexing="ij", sparse=True):
            log_mass += np.log(along)
        log_evidence = float(logsumexp(log_mass))
        mass = np.exp(log_mass - log_evidence)
        margins = [_margin(mass, axis) for axis in range(len(mode))]
        logs = [np.log(np.maximum(m, 1e-300) / w) for m, w in zip(margins, weights, strict=True)]
        faces = np.array([density[[0, -1]] - density.max() for density in logs])
        open_faces = (faces > NEGLIGIBLE) & (box != target.limits)
        if not open_faces.any():
            break
        reach *= np.where(open_faces, np.clip(1.1 * NEGLIGIBLE / (faces - 1e-9), 1.2, 2) ** 0.8, 1)
    else:
        trouble = "the posterior has tails too heavy for quadrature"
    if max(margin.max() for margin in margins) > 0.6 or (2 * np.array(counts) < needed).any():
        trouble = "the quadrature grid is too coarse for this posterior"

    def natural(axis: int, z: Floats) -> Floats:
        points = np.tile(mode, (len(z), 1))
        points[:, axis] = z
        return target.theta(points)[:, target.free][:, axis]

    values = [natural(axis, z) for axis, z in enumerate(nodes)]
    mean = np.array([margin @ value for margin, value in zip(margins, values, strict=True)])
    marginals = []
    for axis, ends in enumerate(box):
        fine = np.linspace(ends[0], ends[1], 1025)
        floored = np.maximum(logs[axis] - logs[axis].max(), -60)
        cdf = cumulative_trapezoid(np.exp(CubicSpline(nodes[axis], floored)(fine)), initial=0)
        marginals.append(np.array([natural(axis, fine), cdf / cdf[-1]]))

    centre = target.theta(mode)
    centre[target.free] = mean
    dic = 2 * target.likelihood.value(centre) - 4 * float(mass[mass > 0] @ fit[mass > 0])
    samples = _draw(mass, margins, marginals, n_draws, rng)
    moments = mean, _covariance(mass, [value - m for value, m in zip(values, mean, strict=True)])
    posterior = Posterior(target.names, samples[None], *moments, log_evidence, dic, {}, marginals)
    return posterior, target.theta(_representatives(mass, nodes)), trouble


def _top_up(needed: Floats, n_rows: int) -> list[int]:
    """At least 12 nodes a parameter, and up to 64 while they come cheap."""
    for least in range(64, 11, -1):
        counts = [int(max(count, least)) for count in needed]
        if prod(counts) * max(n_rows, 50) <= 1e7:
            break
    return counts


def _check_size(counts: list[int], n_rows: int) -> None:
    size = prod(counts)
    if size > MAX_NODES or size * n_rows > MAX_WORK or max(counts) > 5000:
        raise ValueError(
            f"The quadrature grid is too large: {len(counts)} parameters take {size:,} nodes, on "
            f"{n_rows:,} rows. The limits are 5,000 nodes a parameter, {MAX_NODES:,} in all and "
            f"{MAX_WORK:,} nodes times rows. Use inference='mcmc', or lower n_nodes."
        )


def _rule(count: int, low: float, high: float) -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def _margin(mass: Floats, *kept: int) -> Floats:
    return mass.sum(axis=tuple(axis for axis in range(mass.ndim) if axis not in kept))


def _evaluate(target: Target, nodes: list[Floats]) -> tuple[Floats, Floats]:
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
