"""An absurd size is refused before it takes the memory."""

import subprocess
import sys

import pytest

from tests.support import ROOT

CALLS = [
    "RP(F, data, df=10_000)",
    "RP(F, data, knots=np.linspace(1, 10, 10_000))",
    "RP(F, data, tvc='age', tvc_df=10_000)",
    "RP(F + ' + ns(year, 10_000)', data)",
    "RP(F + ' + bs(year, 10_000)', data)",
    "RP(F + ' + C(year)', data)",
    "sx.FlexibleHazard.from_formula(F, data, df=10_000)",
    "RP(F, data, groups='hospital', quad_points=100_000)",
    "RP(F, data, groups='hospital', re_formula='age', quad_points=200)",
    "res.predict({'age': np.linspace(40, 90, 100_000)}, times=np.linspace(0, 10, 10**4))",
    "res.predict(times=np.linspace(0, 10, 10**7), average=True)",
    "res.get_prediction({'age': 70}, times=[5], interval='simulation', n_sim=10**9)",
    "res.get_prediction(times=np.arange(100), interval='simulation')",
    "res.bootstrap(10**9)",
    "sx.FineGray.from_formula('Surv(time, cause) ~ age', data).fit().test_proportionality(10**9)",
]
PROGRAM = """
import resource, sys
import numpy as np, sm_excess as sx
RP, F = sx.RoystonParmar.from_formula, "Surv(time, dead) ~ age"
data = sx.datasets.simulate_registry(20_000, rng=0)
res = RP(F, data).fit()
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30,) * 2)
for call in sys.argv[1:]:
    try:
        eval(call)
    except ValueError as error:
        print(call if "limit" in str(error) else error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_refusal_states_its_limit_within_a_gigabyte():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, *CALLS], cwd=ROOT, text=True)
    assert output.splitlines() == CALLS
