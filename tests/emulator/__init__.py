"""Real CuPy on two emulated devices, for a machine with no GPU.

CuPy's own Python, Cython and kernel source run. Device memory is host memory, and each kernel is
compiled by g++ and run as a single thread. NumPy stands in for cuBLAS, cuSOLVER, Thrust and the
scans. So results, placement and counts are real, while streams and speed are not shown at all.
"""

import os
import sys


def install():
    """Call this before anything imports CuPy."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy was imported before the emulator was installed.")
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB's templates need a real compiler
    from tests.emulator import kernels, libraries, runtime

    runtime.install()
    kernels.install_driver()
    libraries.install_cublas()
    kernels.install_compiler()
    libraries.install_others()
