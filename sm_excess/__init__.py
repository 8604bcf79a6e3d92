"""Population-based cancer survival for statsmodels."""

from sm_excess import datasets
from sm_excess.base.comparison import compare
from sm_excess.base.grouped import fit_by
from sm_excess.base.parametric import ParametricModel
from sm_excess.base.saving import load
from sm_excess.base.saving import restore as restore
from sm_excess.competing.aalen_johansen import CumulativeIncidence
from sm_excess.competing.models import FineGray, LogitCIF
from sm_excess.formula.response import Interval, Surv
from sm_excess.hazards.family import HazardFamily
from sm_excess.models.cure import TNEH, MixtureCure
from sm_excess.models.flexible_hazard import FlexibleHazard
from sm_excess.models.royston_parmar import RoystonParmar
from sm_excess.population.life_table import LifeTable
from sm_excess.registry.net_survival import NetSurvival
from sm_excess.registry.overlay import plot_fit
from sm_excess.screening.planning import mortality_reduction, required_stage_shift
from sm_excess.screening.seerstat import read_seerstat
from sm_excess.screening.stage_shift import StageShift

__version__ = "0.1.0"

__all__ = [
    "TNEH",
    "CumulativeIncidence",
    "FineGray",
    "FlexibleHazard",
    "HazardFamily",
    "Interval",
    "LifeTable",
    "LogitCIF",
    "MixtureCure",
    "NetSurvival",
    "ParametricModel",
    "RoystonParmar",
    "StageShift",
    "Surv",
    "compare",
    "datasets",
    "fit_by",
    "load",
    "mortality_reduction",
    "plot_fit",
    "read_seerstat",
    "required_stage_shift",
]
