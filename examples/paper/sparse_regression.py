"""Sparse Poisson, logistic and Gaussian regression on 2,000 columns, beside the peers.

The entries of the design have variance 0.1. Ten coefficients are uniform between 0.5 and 2 in size,
with random signs. Each shrinkage peer is tuned on a second sample as large as the first, which
distreg and abess never see.
"""

import abess
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import finish, parser
from scipy import special
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from tqdm import tqdm

import distreg

N_COLUMNS, N_TRUE, SPREAD = 2000, 10, np.sqrt(0.1)
FAMILIES = {
    "Poisson": (distreg.Poisson(), datafits.Poisson, abess.PoissonRegression),
    "logistic": (distreg.Binomial(), datafits.Logistic, abess.LogisticRegression),
    "Gaussian": (distreg.Gaussian(), datafits.Quadratic, abess.LinearRegression),
}
# The usual concavities, 3 and 3.7, are for a loss of curvature one, and are scaled to match.
PENALTIES = {
    "lasso": lambda weight, flatness: penalties.L1(weight),
    "MCP": lambda weight, flatness: penalties.MCPenalty(weight, 3 * flatness),
    "SCAD": lambda weight, flatness: penalties.SCAD(weight, 1 + 2.7 * flatness),
}


def draw(family, truth, n_rows, rng):
    design = rng.normal(scale=SPREAD, size=(n_rows, len(truth)))
    eta = design @ truth
    if family == "Gaussian":
        return design, eta + rng.normal(size=n_rows)
    y = rng.poisson(np.exp(eta)) if family == "Poisson" else rng.binomial(1, special.expit(eta))
    return design, y.astype(float)


def best_on(validation, family, candidates):
    """Give the slopes of the (intercept, slopes) pair with the lowest deviance."""
    (design, y), model = validation, FAMILIES[family][0]
    scores = [model.deviance(y, model.fitted(first + design @ rest)) for first, rest in candidates]
    return candidates[np.nanargmin(scores)][1]


def shrinkage_path(family, penalty, design, y, flatness):
    """Follow falling weights until the fit holds many times the true number of columns."""
    standard = np.asfortranarray(design / SPREAD)
    largest = np.abs((y - y.mean()) @ standard).max() / len(y)
    solver = solvers.ProxNewton if family == "Poisson" else solvers.AndersonCD
    model = GeneralizedLinearEstimator(
        FAMILIES[family][1](), solver=solver(tol=1e-4, max_iter=20, warm_start=True)
    )
    path = []
    for weight in largest * np.geomspace(0.95, 0.01, 40):
        model.penalty = PENALTIES[penalty](weight, flatness)
        model.fit(standard, y)
        path.append((float(np.ravel(model.intercept_)[0]), model.coef_.ravel() / SPREAD))
        if np.count_nonzero(model.coef_) > (12 if penalty == "lasso" else 7) * N_TRUE:
            break
    return path


def relaxed(path, design, y):
    """Give blends of each lasso fit with least squares on its support."""
    blends = []
    for intercept, slopes in path:
        support, refit = np.flatnonzero(slopes), np.zeros(len(slopes))
        columns = np.column_stack([np.ones(len(y)), design[:, support]])
        first, *refit[support] = np.linalg.lstsq(columns, y, rcond=None)[0]
        for share in np.linspace(0, 1, 5):
            blends.append((first + share * (intercept - first), refit + share * (slopes - refit)))
    return blends


def estimates(family, concave, training, validation):
    """Give each method's slopes."""
    (design, y), (ours, _, peer) = training, FAMILIES[family]
    model = distreg.GLM(y, np.column_stack([np.ones(len(y)), design]), ours, distreg.Sparse(N_TRUE))
    found = {
        "distreg, true k": model.fit().params.to_numpy()[1:],
        "distreg, CV k": model.cross_validate(k=range(5, 13)).best_results.params.to_numpy()[1:],
        "abess, true k": peer(support_size=N_TRUE).fit(design, y).coef_,
    }
    flatness = 1 / float(ours.variance(np.array([y.mean()]))[0])
    lasso = shrinkage_path(family, "lasso", design, y, flatness)
    found["lasso"] = best_on(validation, family, lasso)
    for penalty in concave:
        paths = [shrinkage_path(family, penalty, design, y, times * flatness) for times in (1, 2)]
        found[penalty] = best_on(validation, family, paths[0] + paths[1])
    if family == "Gaussian":
        found["relaxed lasso"] = best_on(validation, family, relaxed(lasso, design, y))
    return found


def simulate(rows, n_columns, n_trials, concave):
    records = []
    cases = [(name, n, trial) for name in FAMILIES for n in rows for trial in range(n_trials)]
    for family, n_rows, trial in tqdm(cases, leave=False):
        rng, truth = np.random.default_rng(trial), np.zeros(n_columns)
        true = rng.choice(n_columns, N_TRUE, replace=False)
        truth[true] = rng.uniform(0.5, 2, N_TRUE) * rng.choice([-1, 1], N_TRUE)
        samples = [draw(family, truth, n_rows, rng) for _ in range(2)]
        for method, slopes in estimates(family, concave, *samples).items():
            error, bias = np.sum((slopes - truth) ** 2), slopes[true] / truth[true] - 1
            records.append((family, method, n_rows, error, bias))
    return pd.DataFrame(records, columns=["family", "method", "rows", "error", "bias"])


def main():
    arguments = parser(__doc__, "sparse_regression.png")
    arguments.add_argument("--rows", type=int, nargs="+", default=[400, 700, 1000])
    arguments.add_argument("--columns", type=int, default=N_COLUMNS)
    arguments.add_argument("--trials", type=int, default=2)
    arguments.add_argument("--concave", nargs="*", default=["MCP", "SCAD"], help="peers to run")
    options = arguments.parse_args()
    records = simulate(options.rows, options.columns, options.trials, options.concave)
    errors = records.groupby(["family", "method", "rows"], sort=False)["error"].mean().unstack()
    longest = records[records["rows"] == max(options.rows)]
    biases = longest.groupby(["family", "method"], sort=False)["bias"].apply(
        lambda each: np.concatenate(each.tolist())
    )
    print("Mean squared distance from the true coefficients, by rows; and at the most rows, the")
    print("median relative error of the non-zero ones.\n")
    print(errors.assign(bias=biases.map(np.median)).loc[biases.index].round(3).to_string())

    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained", sharey="row")
    for family, (top, bottom) in zip(FAMILIES, axes.T, strict=True):
        for method in biases[family].index:
            top.plot(errors.loc[family, method], marker="o", label=method)
        top.set(title=family, xlabel="rows", yscale="log")
        bottom.axhline(0, color="0.7")
        bottom.boxplot(biases[family].tolist(), tick_labels=biases[family].index)
        plt.setp(bottom.get_xticklabels(), rotation=30, ha="right")
    axes[0, 0].set_ylabel("squared error of the coefficients")
    axes[1, 0].set_ylabel(f"relative error of the non-zero ones, {max(options.rows):,} rows")
    axes[0, -1].legend(frameon=False, fontsize="small", ncols=2)
    finish(figure, options.figure)


if __name__ == "__main__":
    main()
