"""Population-based cancer survival for statsmodels."""

from sm_excess import datasets
from sm_excess.base.comparison import compare
from sm_excess.base.parametric import ParametricModel
from sm_excess.base.saving import load
from sm_excess.base.saving import restore as restore
from sm_excess.formula.response import Interval, Surv
from sm_excess.hazards.family import HazardFamily
from sm_excess.models.cure import TNEH, MixtureCure
from sm_excess.models.flexible_hazard import FlexibleHazard
from sm_excess.models.royston_parmar import RoystonParmar
from sm_excess.population.life_table import LifeTable

__version__ = "0.1.0"

__all__ = [
    "TNEH",
    "FlexibleHazard",
    "HazardFamily",
    "Interval",
    "LifeTable",
    "MixtureCure",
    "ParametricModel",
    "RoystonParmar",
    "Surv",
    "compare",
    "datasets",
    "load",
]
