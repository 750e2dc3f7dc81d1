"""Doctor visits in the RAND Health Insurance Experiment, as a constrained Poisson model.

Two things are known beforehand: worse health does not lower the visits, and a higher coinsurance
rate does not raise them. The free fit puts good health below excellent, so the order binds.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import distreg

data = sm.datasets.randhie.load_pandas().data
rating = np.select([data.hlthg == 1, data.hlthf == 1, data.hlthp == 1], [1, 2, 3], default=0)
data["health"] = pd.Categorical.from_codes(
    rating, ["excellent", "good", "fair", "poor"], ordered=True
)

model = distreg.glm(
    "mdvis ~ health + lncoins + idp + physlm + disea",
    data,
    family=distreg.Poisson(),
    constraints=[distreg.Isotonic(on="health"), "lncoins <= 0"],
)
# Visits vary far more than a Poisson count would, so the dispersion is estimated.
results = model.fit(scale="X2")
print(results.summary())

path = results.path()
print("\nThe path over the penalty weight v, from nearly free to fully constrained:")
shown = path.params.filter(regex="health|lncoins").join(path.table[["distance", "deviance", "df"]])
print(shown.round(4).to_string())
