"""From a registry's raw dates to its annual survival report: report.html and report.csv."""

import sm_excess as sx

extract, table = sx.datasets.simulate_extract(rng=0), sx.datasets.load_us_life_table()
dates = {"birth": "dob", "diagnosis": "dx", "exit": "last_seen", "close": "2013-12-31"}
data = sx.follow_up(extract, dead="status == 'D'", **dates)
report = sx.survival_report(
    "Surv(time, dead) ~ site + sex",
    data,
    life_table=table,
    age="age",
    year="year",
    periods=[(1999, 2004), (2004, 2009), (2009, 2014)],
    age_standard={"site": {"melanoma": "ICSS2", "testis": "ICSS3", None: "ICSS1"}},
)
report.to_html("report.html", title="Cancer survival, 1999-2013")
report.to_csv("report.csv")
