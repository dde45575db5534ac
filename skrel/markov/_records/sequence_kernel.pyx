"""Passes over sequences of states: merging rows into episodes, contexts, and simulation."""

import numpy as np


def merge_rows(
    const Py_ssize_t[::1] codes, const Py_ssize_t[::1] spans, const signed char[::1] opens
):
    """Joins successive rows of one state. A row fills ``spans`` steps, perhaps none.

    Returns each episode's state, duration and opening flag, and each row's episode.
    """
    cdef Py_ssize_t n = codes.shape[0], row, count = 0
    cdef signed char pending = 0
    if spans.shape[0] != n or opens.shape[0] != n:
        raise ValueError("codes, spans and opens must have one length.")
    results = [np.empty(n, dtype=kind) for kind in (np.intp, np.intp, np.int8, np.intp)]
    cdef Py_ssize_t[::1] states = results[0], durations = results[1], episodes = results[3]
    cdef signed char[::1] openings = results[2]
    with nogil:
        for row in range(n):
            if opens[row] and not pending:
                pending = opens[row]
            if spans[row] == 0:
                episodes[row] = count if pending or count == 0 else count - 1
                continue
            if pending or count == 0 or states[count - 1] != codes[row]:
                states[count], durations[count], openings[count] = codes[row], 0, pending
                count += 1
                pending = 0
            durations[count - 1] += spans[row]
            episodes[row] = count - 1
    return results[0][:count], results[1][:count], results[2][:count], results[3]


def roll_contexts(
    const Py_ssize_t[::1] codes, const signed char[::1] opens, Py_ssize_t n_states, int order
):
    """At each step, the number of the last states (at most ``order``) and how many they are."""
    cdef Py_ssize_t n = codes.shape[0], step, context = 0, depth = 0
    cdef Py_ssize_t shorter = int(n_states) ** int(order - 1)
    if opens.shape[0] != n or shorter < 1:
        raise ValueError("codes and opens must have one length, and there must be states.")
    results = np.empty((2, n), dtype=np.intp)
    cdef Py_ssize_t[:, ::1] out = results
    with nogil:
        for step in range(n):
            if opens[step]:
                context, depth = 0, 0
            context = context % shorter * n_states + codes[step]
            depth += depth < order
            out[0, step], out[1, step] = context, depth
    return results[0], results[1]


cdef inline Py_ssize_t _first_above(
    const double* rising, Py_ssize_t n, double level
) noexcept nogil:
    """The first entry above the level, or n."""
    cdef Py_ssize_t low = 0, middle
    while low < n:
        middle = (low + n) // 2
        if rising[middle] > level:
            n = middle
        else:
            low = middle + 1
    return low


def walk_episodes(
    Py_ssize_t[:, ::1] paths,
    Py_ssize_t position,
    const double[:, ::1] next_cdf,
    const Py_ssize_t[:, ::1] law_of,
    const double[:, ::1] duration_cdf,
    const double[:, ::1] uniforms,
):
    """Fills ``paths`` from a flat position until the uniforms run out; returns the new position.

    Each row starts with its first state. A negative law, or a draw past the end of a law's
    table, lasts to the end of the row.
    """
    cdef Py_ssize_t n_steps = paths.shape[1], n_states = next_cdf.shape[0]
    cdef Py_ssize_t unit = position // n_steps, step = position % n_steps
    cdef Py_ssize_t draw, state, following, law, stop, width = duration_cdf.shape[1]
    with nogil:
        for draw in range(uniforms.shape[0]):
            if unit == paths.shape[0]:
                break
            state = paths[unit, step]
            following = _first_above(&next_cdf[state, 0], n_states - 1, uniforms[draw, 0])
            law, stop = law_of[state, following], n_steps
            if law >= 0:
                stop = _first_above(&duration_cdf[law, 0], width, uniforms[draw, 1])
                stop = n_steps if stop == width else min(step + stop + 1, n_steps)
            while step < stop:
                paths[unit, step] = state
                step += 1
            if step < n_steps:
                paths[unit, step] = following
            else:
                unit, step = unit + 1, 0
    return unit * n_steps + step


def walk_contexts(
    const Py_ssize_t[::1] contexts, const double[:, ::1] next_cdf, const double[:, ::1] uniforms
):
    """The states that follow each starting context, one for each uniform in its row."""
    cdef Py_ssize_t n_states = next_cdf.shape[1], unit, step, context
    result = np.empty((uniforms.shape[0], uniforms.shape[1]), dtype=np.intp)
    cdef Py_ssize_t[:, ::1] paths = result
    with nogil:
        for unit in range(paths.shape[0]):
            context = contexts[unit]
            for step in range(paths.shape[1]):
                paths[unit, step] = _first_above(
                    &next_cdf[context, 0], n_states - 1, uniforms[unit, step]
                )
                context = (context * n_states + paths[unit, step]) % next_cdf.shape[0]
    return result
