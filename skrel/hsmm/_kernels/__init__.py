"""The compiled recursions. They see log densities, and know nothing of the emission family.

``tables`` packs a chain for the others. ``forward`` is the filter, on the ages kept by ``window``;
``remaining_life`` and ``quantiles`` read life off it. ``smoother`` is the E-step: it tries
``scaled_markov`` or ``scaled_stays``, in ordinary arithmetic, before its own recursion in logs.
``markov_lanes.h`` runs ``scaled_markov`` on four units at once.
``viterbi`` finds the best path.
"""
