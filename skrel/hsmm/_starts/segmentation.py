"""Consecutive pieces of a history. Each way of cutting returns the piece of every row."""

import numpy as np

from skrel._core.typing import Bools, Floats, Ints


def runs(labels: Ints, offsets: Ints) -> tuple[Ints, Ints, Bools]:
    """Where each run of one label begins, its length, and whether its unit ends in it."""
    first = np.zeros(len(labels) + 1, dtype=bool)
    first[offsets] = True
    begins = np.flatnonzero(first[:-1] | (labels != np.roll(labels, 1)))
    lengths = np.diff(begins, append=len(labels))
    return begins, lengths, first[begins + lengths]


def by_shares(n_rows: int, shares: Floats) -> Ints:
    """Pieces with the given shares of the rows; none is empty while rows last."""
    n_pieces = len(shares)
    if n_rows <= n_pieces:
        return np.arange(n_rows) * n_pieces // max(n_rows, 1)
    cuts = np.round(np.cumsum(shares) / shares.sum() * (n_rows - n_pieces)).astype(np.intp)
    return np.repeat(np.arange(n_pieces), np.diff(cuts, prepend=0) + 1)


def accelerating_shares(n_pieces: int) -> Floats:
    """Equal steps of a wear that grows with the square of age."""
    return np.diff(np.sqrt(np.arange(n_pieces + 1)))


def by_hotelling(scores: Floats, n_pieces: int) -> Ints:
    """Repeatedly makes the cut with the highest Hotelling statistic over all pieces."""
    n_rows = len(scores)
    if n_rows <= n_pieces:
        return by_shares(n_rows, np.ones(n_pieces))
    pieces = {(0, n_rows): best_cut(scores)}
    while len(pieces) < n_pieces:
        start, stop = max(pieces, key=lambda span: (pieces[span][0], span[1] - span[0]))
        cut = start + pieces.pop((start, stop))[1]
        for begin, end in ((start, cut), (cut, stop)):
            pieces[begin, end] = best_cut(scores[begin:end])
    return np.repeat(np.arange(n_pieces), [stop - start for start, stop in sorted(pieces)])


def best_cut(rows: Floats) -> tuple[float, int]:
    """The highest statistic and the rows before its cut; -inf and half if no cut is allowed."""
    n, p = rows.shape
    margin = max(2, p // 2 + 1)
    if n < max(p + 2, 2 * margin):
        return -np.inf, n // 2
    centred = rows - rows.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred)
    kept = variances > 1e-10 * max(variances[-1], 1)
    if not kept.any():
        return -np.inf, n // 2
    sums = np.cumsum(centred @ (directions[:, kept] / np.sqrt(variances[kept])), axis=0)
    before = np.arange(margin, n - margin + 1)
    explained = n * (sums[before - 1] ** 2).sum(axis=1) / (before * (n - before))
    best = int(explained.argmax())
    share = min(explained[best], 1 - 1e-12)
    return (n - p - 1) / p * share / (1 - share), int(before[best])
