"""DISCO analysis, a nonparametric ANOVA on distances, for NumPy, CuPy, PyTorch and JAX."""

from discogpu import alternatives, datasets, plot
from discogpu.analyses.by_column import by_column
from discogpu.analyses.disco import disco
from discogpu.analyses.disco_batch import disco_batch
from discogpu.analyses.disco_model import disco_model
from discogpu.analyses.dispersion import dispersion_test
from discogpu.analyses.effect_size import effect_size
from discogpu.analyses.energy import energy_distance, energy_test
from discogpu.analyses.gini_sums import gini_sums
from discogpu.analyses.manova import manova
from discogpu.analyses.omnibus import omnibus
from discogpu.analyses.pairwise import pairwise
from discogpu.analyses.power import power
from discogpu.analyses.residuals import residuals
from discogpu.analyses.sweep import sweep
from discogpu.backend.settings import options
from discogpu.inputs.warn import DiscoWarning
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

__version__ = "0.3.0"

__all__ = [
    "BatchResult",
    "ByColumnResult",
    "DiscoResult",
    "DiscoWarning",
    "DispersionResult",
    "EffectSizeResult",
    "EnergyResult",
    "ManovaResult",
    "ModelResult",
    "OmnibusResult",
    "PairwiseResult",
    "PowerResult",
    "SweepResult",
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
