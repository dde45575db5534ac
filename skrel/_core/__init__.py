"""Mechanisms that every family shares. Nothing here knows an estimator or a table's layout.

- Arguments: ``checks``, ``nested`` (parameters of default parts) and ``routing`` (wrappers).
- Numerics: ``em``, ``newton``, ``differences``, ``criteria``, ``clustering``, ``scaling``, and for
  kernels ``blas.pxd`` and ``simd``.
- The user's process: ``parallel``, ``blas_threads``, ``warning``, ``progress``.
- Saved models: ``persistence``, over ``packing`` and ``plain_values``.
"""
