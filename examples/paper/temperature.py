"""Fit a non-decreasing curve to the global temperature anomalies."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import finish, parser

import distreg


def main():
    arguments = parser(__doc__, "temperature.png")
    arguments.add_argument("data", help="a CSV file with the columns year and annual")
    options = arguments.parse_args()
    data = pd.read_csv(options.data).sort_values("year")
    model = distreg.glm("annual ~ steps(year)", data, constraints=distreg.Isotonic("year"))
    path = model.fit().path(v=[0.01, 1, 100, np.inf])
    table = path.table[["distance", "n_iter"]].assign(
        mse=[np.mean(results.resid_response**2) for results in path],
        largest_fall=[max(0, -np.diff(results.fittedvalues).min()) for results in path],
    )
    print(table.to_string())

    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    ax.plot(data["year"], data["annual"], ".", color="0.6", label="observed")
    ax.step(data["year"], path[-1].fittedvalues, where="mid", color="C3", label="isotonic fit")
    ax.set(xlabel="year", ylabel="anomaly (\N{DEGREE SIGN}C)")
    ax.legend(frameon=False)
    finish(figure, options.figure)


if __name__ == "__main__":
    main()
