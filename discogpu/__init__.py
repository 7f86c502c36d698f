"""DISCO analysis, a nonparametric ANOVA on distances, for NumPy, CuPy, PyTorch and JAX."""

from discogpu import datasets
from discogpu.analyses.disco import disco
from discogpu.analyses.gini_sums import gini_sums
from discogpu.backend.settings import options
from discogpu.design.warn import DiscoWarning
from discogpu.results.one_way import DiscoResult

__version__ = "0.1.0"

__all__ = ["DiscoResult", "DiscoWarning", "datasets", "disco", "gini_sums", "options"]
