"""What a study's generator gets as `rng`.

With ``draws="device"`` that is a `Stream`, which has the names and arguments of NumPy's Generator.
Its methods are grouped in a chain of classes: `Source`, `Continuous`, `Counts` and `Stream`.
"""

from discogpu.studies.generator.stream import HostGenerator, NotOfferedError, Stream

__all__ = ["HostGenerator", "NotOfferedError", "Stream"]
