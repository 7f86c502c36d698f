"""DISCO analysis, a nonparametric ANOVA on distances, for NumPy, CuPy, PyTorch and JAX."""

from discogpu import alternatives, datasets, plot
from discogpu.backend.settings import options
from discogpu.comparisons.pairwise import pairwise
from discogpu.messages import DiscoWarning, InputWarning, PerformanceWarning, ValidityWarning
from discogpu.models.disco_model import disco_model
from discogpu.models.residuals import residuals
from discogpu.oneway.batch import disco_batch
from discogpu.oneway.by_column import by_column
from discogpu.oneway.disco import disco
from discogpu.oneway.dispersion import dispersion_test
from discogpu.oneway.effect_size import effect_size
from discogpu.oneway.energy import energy_distance, energy_test
from discogpu.oneway.gini_sums import gini_sums
from discogpu.oneway.manova import manova
from discogpu.oneway.omnibus import omnibus
from discogpu.results.batch import BatchResult
from discogpu.results.by_column import ByColumnResult
from discogpu.results.dispersion import DispersionResult
from discogpu.results.effect_size import EffectSizeResult
from discogpu.results.energy import EnergyResult
from discogpu.results.manova import ManovaResult
from discogpu.results.model import ModelResult
from discogpu.results.omnibus import OmnibusResult
from discogpu.results.one_way import DiscoResult
from discogpu.results.pairwise import PairwiseResult
from discogpu.results.power import PowerResult, SweepResult
from discogpu.studies.power import power
from discogpu.studies.sweep import sweep

__version__ = "0.4.0"

__all__ = [
    "BatchResult",
    "ByColumnResult",
    "DiscoResult",
    "DiscoWarning",
    "DispersionResult",
    "EffectSizeResult",
    "EnergyResult",
    "InputWarning",
    "ManovaResult",
    "ModelResult",
    "OmnibusResult",
    "PairwiseResult",
    "PerformanceWarning",
    "PowerResult",
    "SweepResult",
    "ValidityWarning",
    "alternatives",
    "by_column",
    "datasets",
    "disco",
    "disco_batch",
    "disco_model",
    "dispersion_test",
    "effect_size",
    "energy_distance",
    "energy_test",
    "gini_sums",
    "manova",
    "omnibus",
    "options",
    "pairwise",
    "plot",
    "power",
    "residuals",
    "sweep",
]
