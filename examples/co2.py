"""Weekly carbon dioxide at Mauna Loa, 1958 to 2001: the rise, apart from the seasons.

python examples/co2.py [report.html]
"""

import sys

import statsmodels.api as sm

import distreg

# The dates are the index, and some weeks have no measurement.
data = sm.datasets.co2.load_pandas().data.rename_axis("week")
trend = distreg.isotonic_trend(data, "co2", season="year")
print(trend.summary(), end="\n\n")

decades = trend.band().assign(trend=trend.trend).resample("10YS").first()
print(decades[["trend", "lower", "upper"]].round(2).to_string())

path = sys.argv[1] if len(sys.argv) > 1 else "co2.html"
trend.report(path, title="Carbon dioxide at Mauna Loa, in parts per million")
print(f"\nWrote {path}")
