"""How good are the subsets that Sparse finds? Compare them with enumeration and with abess."""

import argparse
from itertools import combinations, product

import numpy as np
from scipy import special

import distreg

FAMILIES = {
    "Gaussian": distreg.Gaussian(),
    "logistic": distreg.Binomial(),
    "Poisson": distreg.Poisson(),
}
MEANS = {"Gaussian": lambda eta: eta, "logistic": special.expit, "Poisson": np.exp}


def simulate(family, n_rows, n_columns, n_true, correlation, rng, *, equal=False):
    """Give columns and a response. Correlation falls off with distance, unless it is `equal`."""
    columns = rng.normal(size=(n_rows, n_columns))
    if equal:
        shared = np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
        columns = shared + np.sqrt(1 - correlation) * columns
    else:
        for last, column in zip(columns.T, columns.T[1:], strict=False):
            column[:] = correlation * last + np.sqrt(1 - correlation**2) * column
    sizes = rng.uniform(0.3, 1, n_true) * (0.4 if family == "Poisson" else 1)
    true = rng.choice(n_columns, n_true, replace=False)
    mean = MEANS[family](columns[:, true] @ (sizes * rng.choice([-1, 1], n_true)))
    if family == "Gaussian":
        return columns, mean + rng.normal(size=n_rows)
    return columns, (rng.poisson(mean) if family == "Poisson" else rng.binomial(1, mean)) * 1.0


def deviance(family, y, eta):
    if family == "Gaussian":
        return np.sum((y - eta) ** 2, axis=-1)
    if family == "Poisson":
        return 2 * np.sum(special.kl_div(y, np.exp(eta)), axis=-1)
    return 2 * np.sum(np.logaddexp(0, eta) - y * eta, axis=-1)


def with_intercept(columns):
    return np.column_stack([np.ones(len(columns)), columns])


def by_distreg(family, columns, y, k):
    return (
        distreg.GLM(y, with_intercept(columns), FAMILIES[family], distreg.Sparse(k)).fit().deviance
    )


def by_enumeration(family, columns, y, k):
    """Run Newton's method on every subset at once."""
    subsets = [(0, *subset) for subset in combinations(range(1, columns.shape[1] + 1), k)]
    designs = with_intercept(columns).T[np.array(subsets)]
    eta = np.full((len(subsets), len(y)), FAMILIES[family].link(y.mean()))
    for _ in range(50):
        mean = MEANS[family](eta)
        weights = FAMILIES[family].variance(mean.ravel()).reshape(mean.shape)
        hessians = (designs * weights[:, None]) @ designs.transpose(0, 2, 1)
        steps = np.linalg.solve(hessians, designs @ (y - mean)[:, :, None])
        change = np.sum(steps * designs, axis=1)
        largest = np.abs(change).max(axis=1, keepdims=True)
        eta += change if family == "Gaussian" else change / np.maximum(largest / 3, 1)
        if family == "Gaussian" or largest.max() < 1e-5:
            break
    return deviance(family, y, eta).min()


def abess_model(family, k):
    import abess

    names = {"Gaussian": "Linear", "logistic": "Logistic", "Poisson": "Poisson"}
    return getattr(abess, f"{names[family]}Regression")(support_size=k)


def by_abess(family, columns, y, k):
    model = abess_model(family, k).fit(columns, y)
    return deviance(family, y, model.intercept_ + columns @ model.coef_)


def gap(reference, *problem):
    """Give our deviance less another method's, and zero where the two agree to rounding."""
    ours, theirs = by_distreg(*problem), reference(*problem)
    return 0.0 if abs(ours - theirs) <= 1e-7 * theirs else ours - theirs


def small_gap(family, seed, most_columns=15):
    rng = np.random.default_rng(seed)
    n_rows, n_columns = rng.integers(60, 150), rng.integers(8, most_columns + 1)
    correlation, k = rng.choice([0.5, 0.8, 0.95]), rng.integers(1, n_columns - 1)
    data = simulate(family, n_rows, n_columns, 5, correlation, rng, equal=seed % 2)
    return gap(by_enumeration, family, *data, k)


def wide_gap(family, n_rows, correlation, seed):
    rng = np.random.default_rng(seed)
    data = simulate(family, n_rows, 2000, 10, correlation, rng, equal=seed % 2)
    return gap(by_abess, family, *data, 10)


def report(title, gaps):
    gaps = np.array(gaps)
    print(
        f"{title}: lower {np.sum(gaps < 0)}, equal {np.sum(gaps == 0)}, higher {np.sum(gaps > 0)};"
        f" mean difference {gaps.mean():.2f}",
        flush=True,
    )


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--small", type=int, default=100, help="small problems for each family")
    arguments.add_argument("--wide", type=int, default=20, help="wide draws for each setting")
    arguments.add_argument("--riboflavin", help="an .npz file with X and y")
    options = arguments.parse_args()
    print("The deviance of distreg, against enumeration and then against abess")
    for family in FAMILIES if options.small else ():
        report(f"{family}, up to 15 columns", [small_gap(family, s) for s in range(options.small)])
    for case in product(FAMILIES, (400, 1000), (0.0, 0.8)) if options.wide else ():
        gaps = [wide_gap(*case, seed) for seed in range(options.wide)]
        report("{}, {} x 2000, correlation {}".format(*case), gaps)
    if options.riboflavin:
        with np.load(options.riboflavin) as data:
            problem = "Gaussian", data["X"].astype(float), data["y"].ravel().astype(float)
        report("Riboflavin, k = 1..10", [gap(by_abess, *problem, k) for k in range(1, 11)])


if __name__ == "__main__":
    main()
