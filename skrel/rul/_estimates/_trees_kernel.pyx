"""The mean of many decision trees, whose nodes lie in shared arrays."""

import numpy as np

cdef enum:
    # Rows go down a tree this many at a time, so that their memory loads overlap.
    LANES = 8
    BLOCK = 256


def mean_of_trees(const float[:, ::1] features, const int[::1] roots, const int[:, ::1] links,
                  const float[::1] thresholds, const float[::1] values):
    """`links` holds each node's feature, left child and right child. A leaf links to itself."""
    cdef Py_ssize_t n = features.shape[0], block, tree, first, lane, width, stop
    cdef int node
    cdef int[LANES] nodes
    cdef bint moved
    cdef float reading
    result = np.zeros(n)
    cdef double[::1] total = result
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            stop = min((block + 1) * BLOCK, n)
            for tree in range(roots.shape[0]):
                first = block * BLOCK
                while first < stop:
                    width, moved = min(<Py_ssize_t>LANES, stop - first), True
                    for lane in range(width):
                        nodes[lane] = roots[tree]
                    while moved:
                        moved = False
                        for lane in range(width):
                            node = nodes[lane]
                            reading = features[first + lane, links[node, 0]]
                            nodes[lane] = links[node, 1 + (reading > thresholds[node])]
                            moved |= nodes[lane] != node
                    for lane in range(width):
                        total[first + lane] += values[nodes[lane]]
                    first += width
    return result / roots.shape[0]
