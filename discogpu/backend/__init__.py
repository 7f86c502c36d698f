"""Where the work runs: array libraries, devices, threads and executors.

This is the only layer that names CuPy, PyTorch, JAX or Dask.
"""
