"""Tell alcoholic from control subjects by their EEG: low rank, nuclear norm, lasso and ridge.

The file holds an array X of one matrix for each subject, and their labels y. Every method is scored
on the same five folds. The lowest of a method's cross-validated errors is itself optimistic.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import finish, nuclear_norm_path, parser
from scipy import special
from skglm import SparseLogisticRegression
from sklearn.model_selection import StratifiedKFold

import distreg

RIDGES, SHARES = (1, 0.1, 0.01), (0.3, 0.1, 0.03)
CAVEAT = (
    "The paper used 122 subjects and 256 time points, and reports an error of 0.1475 with neither\n"
    "its rank nor whether it is cross-validated. The public copy has 114 subjects, with each four\n"
    "time points averaged, so it is not the paper's array."
)


def fits(matrices, y):
    """Yield each method and setting, with its intercept and matrix."""
    for rank in (1, 2, 3, None):
        constraints = [distreg.Rank(rank)] if rank else []
        model = distreg.glm("y ~ X", {"y": y, "X": matrices}, distreg.Binomial(), constraints)
        for ridge in RIDGES:
            results = model.fit(ridge=ridge)
            label = f"rank {rank}" if rank else "ridge alone", f"ridge {ridge}"
            yield label, results.params["Intercept"], results.matrix().to_numpy()
    path = nuclear_norm_path(matrices, lambda eta: special.expit(eta) - y, 0.25, SHARES)
    design = matrices.reshape(len(y), -1)
    largest = np.abs((y - y.mean()) @ design).max() / len(y)
    for share, (intercept, matrix) in zip(SHARES, path, strict=True):
        yield ("nuclear norm", f"weight {share}"), intercept, matrix
        lasso = SparseLogisticRegression(alpha=share * largest).fit(design, y)
        yield ("lasso", f"weight {share}"), lasso.intercept_, lasso.coef_.reshape(matrix.shape)


def mistakes(intercept, matrix, matrices, y):
    return np.sum((intercept + np.tensordot(matrices, matrix) > 0) != y)


def main():
    arguments = parser(__doc__, "eeg.png")
    arguments.add_argument("data", help="an .npz file with X and y")
    options = arguments.parse_args()
    with np.load(options.data) as data:
        matrices, y = data["X"].astype(float), data["y"].ravel().astype(float)
    matrices /= matrices.std()

    whole = {label: rest for label, *rest in fits(matrices, y)}
    table = pd.DataFrame({"cross-validated": 0.0}, pd.MultiIndex.from_tuples(whole))
    table["training"] = [mistakes(*each, matrices, y) / len(y) for each in whole.values()]
    table["rank"] = [np.linalg.matrix_rank(matrix) for _, matrix in whole.values()]
    for training, test in StratifiedKFold(5, shuffle=True, random_state=0).split(matrices, y):
        held_out = (matrices[test], y[test])
        counts = [mistakes(*each, *held_out) for _, *each in fits(matrices[training], y[training])]
        table["cross-validated"] += np.array(counts) / len(y)
    print(f"Misclassification rates\n\n{table.sort_index().round(3).to_string()}\n\n{CAVEAT}")

    figure, axes = plt.subplots(1, 4, figsize=(12, 4), layout="constrained")
    for ax, method in zip(axes, ("rank 2", "nuclear norm", "lasso", "ridge alone"), strict=True):
        errors = table["cross-validated"][method]
        matrix = whole[method, errors.idxmin()][1]
        reach = np.abs(matrix).max()
        ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        ax.set(title=f"{method}: CV error {errors.min():.2f}", xlabel="column", ylabel="row")
    figure.supxlabel(CAVEAT, fontsize="small")
    finish(figure, options.figure)


if __name__ == "__main__":
    main()
