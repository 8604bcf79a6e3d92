"""Population-based cancer survival for statsmodels."""

from importlib import import_module
from typing import TYPE_CHECKING

from sm_excess import exceptions
from sm_excess.storage.saved import load, load_json
from sm_excess.storage.saved import restore as restore

if TYPE_CHECKING:
    from sm_excess import datasets
    from sm_excess.data.extract import follow_up
    from sm_excess.data.reconstruction import reconstruct
    from sm_excess.data.source import Interval, Surv
    from sm_excess.data.states import state_rows
    from sm_excess.hazards.family import HazardFamily
    from sm_excess.models.fine_gray.model import FineGray, LogitCIF
    from sm_excess.models.flexible_hazard import FlexibleHazard
    from sm_excess.models.mixture_cure import MixtureCure
    from sm_excess.models.multi_state.cause_specific import CauseSpecific
    from sm_excess.models.multi_state.model import MultiState
    from sm_excess.models.royston_parmar import RoystonParmar
    from sm_excess.models.stage_shift.model import StageShift
    from sm_excess.models.stage_shift.natural_history import (
        mortality_reduction,
        required_stage_shift,
    )
    from sm_excess.models.survreg import SurvReg
    from sm_excess.models.tneh import TNEH
    from sm_excess.nonparametric.states import AalenJohansen, CumulativeIncidence
    from sm_excess.nonparametric.survival import KaplanMeier, NetSurvival
    from sm_excess.numerics.quadratic_forms import HypothesisTest as HypothesisTest
    from sm_excess.parametric.model import ParametricModel
    from sm_excess.population.seerstat import read_seerstat
    from sm_excess.population.table import LifeTable
    from sm_excess.sites.federation import Federation, Site
    from sm_excess.workflows.imputation import fit_imputed, impute
    from sm_excess.workflows.many_fits import compare, fit_by
    from sm_excess.workflows.overlay import plot_fit
    from sm_excess.workflows.partitioned import PartitionedSurvival
    from sm_excess.workflows.regression_table import regression_table
    from sm_excess.workflows.report import survival_report
    from sm_excess.workflows.units import compare_units

__version__ = "0.3.0"
__all__ = [
    "TNEH",
    "AalenJohansen",
    "CauseSpecific",
    "CumulativeIncidence",
    "Federation",
    "FineGray",
    "FlexibleHazard",
    "HazardFamily",
    "Interval",
    "KaplanMeier",
    "LifeTable",
    "LogitCIF",
    "MixtureCure",
    "MultiState",
    "NetSurvival",
    "ParametricModel",
    "PartitionedSurvival",
    "RoystonParmar",
    "Site",
    "StageShift",
    "Surv",
    "SurvReg",
    "compare",
    "compare_units",
    "datasets",
    "exceptions",
    "fit_by",
    "fit_imputed",
    "follow_up",
    "impute",
    "load",
    "load_json",
    "mortality_reduction",
    "plot_fit",
    "read_seerstat",
    "reconstruct",
    "regression_table",
    "required_stage_shift",
    "state_rows",
    "survival_report",
]

# Each is imported when it is first used, so a program waits only for the models that it needs.
_MODULES = {
    "follow_up": "data.extract",
    "reconstruct": "data.reconstruction",
    "Interval": "data.source",
    "state_rows": "data.states",
    "Surv": "data.source",
    "HazardFamily": "hazards.family",
    "CauseSpecific": "models.multi_state.cause_specific",
    "MultiState": "models.multi_state.model",
    "FineGray": "models.fine_gray.model",
    "LogitCIF": "models.fine_gray.model",
    "FlexibleHazard": "models.flexible_hazard",
    "MixtureCure": "models.mixture_cure",
    "RoystonParmar": "models.royston_parmar",
    "StageShift": "models.stage_shift.model",
    "mortality_reduction": "models.stage_shift.natural_history",
    "required_stage_shift": "models.stage_shift.natural_history",
    "read_seerstat": "population.seerstat",
    "SurvReg": "models.survreg",
    "TNEH": "models.tneh",
    "AalenJohansen": "nonparametric.states",
    "CumulativeIncidence": "nonparametric.states",
    "KaplanMeier": "nonparametric.survival",
    "NetSurvival": "nonparametric.survival",
    "HypothesisTest": "numerics.quadratic_forms",
    "ParametricModel": "parametric.model",
    "LifeTable": "population.table",
    "Federation": "sites.federation",
    "Site": "sites.federation",
    "compare": "workflows.many_fits",
    "fit_by": "workflows.many_fits",
    "impute": "workflows.imputation",
    "plot_fit": "workflows.overlay",
    "PartitionedSurvival": "workflows.partitioned",
    "fit_imputed": "workflows.imputation",
    "regression_table": "workflows.regression_table",
    "survival_report": "workflows.report",
    "compare_units": "workflows.units",
}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return import_module(f"{__name__}.datasets")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
