"""Recover a 32 x 32 cross from 300 rows: by rank, by sparsity and by the nuclear norm.

Sparsity is told the true number of non-zero entries. The nuclear norm gets the weight that comes
closest to the truth, which no real tuning could better.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import finish, nuclear_norm_path, parser

import distreg

N_ROWS, NOISES, RANKS = 300, np.arange(8) / 10, range(1, 9)


def fit(y, matrices, constraint):
    return distreg.glm("y ~ X", {"y": y, "X": matrices}, constraints=constraint).fit()


def main():
    arguments = parser(__doc__, "cross.png")
    arguments.add_argument("signal", help="a CSV file of the true matrix, with no header")
    arguments.add_argument("--rows", type=int, default=N_ROWS)
    options = arguments.parse_args()
    truth, rng = np.loadtxt(options.signal, delimiter=","), np.random.default_rng(0)
    matrices, errors = rng.normal(size=(options.rows, *truth.shape)), rng.normal(size=options.rows)
    signal = np.tensordot(matrices, truth)

    def error(matrix):
        return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)

    sparse = distreg.Sparse(np.count_nonzero(truth))
    found = {"sparsity": [], "nuclear norm": [], "rank 2": []}
    for noise in NOISES:
        y = signal + noise * errors
        path = nuclear_norm_path(matrices, lambda eta, y=y: eta - y, 1, np.geomspace(0.1, 1e-4, 7))
        found["nuclear norm"].append(min((matrix for _, matrix in path), key=error))
        found["sparsity"].append(fit(y, matrices, sparse).matrix().to_numpy())
        found["rank 2"].append(fit(y, matrices, distreg.Rank(2)).matrix().to_numpy())
    table = pd.DataFrame({name: map(error, each) for name, each in found.items()}, NOISES)
    print(f"Relative error, by the noise's standard deviation\n\n{table.to_string()}")

    with warnings.catch_warnings():
        # From rank 6 on there are more parameters than rows, as the table shows.
        warnings.simplefilter("ignore", distreg.IdentificationWarning)
        path = fit(signal + 0.1 * errors, matrices, distreg.Rank(1)).path(rank=RANKS)
    found["noise 0.1"] = [results.matrix().to_numpy() for results in path]
    table = path.table[["df", "deviance", "bic"]].assign(error=list(map(error, found["noise 0.1"])))
    print(f"\nAt noise 0.1, by rank\n\n{table.to_string()}")

    figure, axes = plt.subplots(4, 9, figsize=(12, 6.2), layout="constrained")
    for (name, images), row in zip(found.items(), axes, strict=True):
        titles = [f"rank {r}" for r in RANKS] if "noise" in name else [f"noise {s}" for s in NOISES]
        for ax, image, title in zip(row, [truth, *images], ["truth", *titles], strict=True):
            ax.imshow(image, cmap="gray_r", vmin=0, vmax=truth.max())
            ax.set(xticks=[], yticks=[], title=title)
        row[0].set_ylabel(name)
    finish(figure, options.figure)


if __name__ == "__main__":
    main()
