"""DISCO analysis, a nonparametric ANOVA on distances, for NumPy, CuPy, PyTorch and JAX."""

from discogpu import alternatives, datasets, plot
from discogpu.analyses.disco import disco
from discogpu.analyses.disco_batch import disco_batch
from discogpu.analyses.disco_model import disco_model
from discogpu.analyses.dispersion import dispersion_test
from discogpu.analyses.energy import energy_distance, energy_test
from discogpu.analyses.gini_sums import gini_sums
from discogpu.analyses.manova import manova
from discogpu.analyses.pairwise import pairwise
from discogpu.analyses.power import power
from discogpu.analyses.residuals import residuals
from discogpu.analyses.sweep import sweep
from discogpu.backend.settings import options
from discogpu.inputs.warn import DiscoWarning
from discogpu.results.batch import BatchResult
from discogpu.results.dispersion import DispersionResult
from discogpu.results.energy import EnergyResult
from discogpu.results.manova import ManovaResult
from discogpu.results.model import ModelResult
from discogpu.results.one_way import DiscoResult
from discogpu.results.pairwise import PairwiseResult
from discogpu.results.power import PowerResult, SweepResult

__version__ = "0.2.0"

__all__ = [
    "BatchResult",
    "DiscoResult",
    "DiscoWarning",
    "DispersionResult",
    "EnergyResult",
    "ManovaResult",
    "ModelResult",
    "PairwiseResult",
    "PowerResult",
    "SweepResult",
    "alternatives",
    "datasets",
    "disco",
    "disco_batch",
    "disco_model",
    "dispersion_test",
    "energy_distance",
    "energy_test",
    "gini_sums",
    "manova",
    "options",
    "pairwise",
    "plot",
    "power",
    "residuals",
    "sweep",
]
