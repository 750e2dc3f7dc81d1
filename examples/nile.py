"""The Nile's yearly flow at Aswan, 1871 to 1970: whether it fell, when, and by how much.

python examples/nile.py [report.html]
"""

import sys

import statsmodels.api as sm

import distreg

data = sm.datasets.nile.load_pandas().data.astype({"year": int})

trend = distreg.isotonic_trend(data, "volume", time="year", increasing=False, jumps="bic")
print(trend.summary(), end="\n\n")
print(trend.changepoints.round(2).to_string(index=False))

path = sys.argv[1] if len(sys.argv) > 1 else "nile.html"
trend.report(path, title="The flow of the Nile at Aswan")
print(f"\nWrote {path}")
