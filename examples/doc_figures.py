"""Draw the pictures of the README and of the manual, into docs/images.

python examples/doc_figures.py [another folder] [points along each side of a shaded set]
"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import distreg as d

IMAGES = Path(__file__).parents[1] / "docs" / "images"
GIVEN, NEAREST = "0.55", "C0"

PLANAR = {
    "non-negative": d.NonNegative(),
    "non-positive": d.NonPositive(),
    "box": d.Box([-0.5, -1], [1, 0.6]),
    "hyperplane": d.Hyperplane([1, 2], 0.5),
    "half-space": d.HalfSpace([1, 2], 0.5),
    "linear": d.Linear([[1, 1], [1, -2], [-1, 0]], upper=[1, 1.5, 0.8]),
    "ball": d.Ball(1),
    "ball-1": d.Ball(1.2, norm=1),
    "simplex": d.Simplex(),
    "projection": d.Projection(lambda x: x * np.clip(np.hypot(*x), 0.7, 1.1) / np.hypot(*x)),
}
SEQUENCES = {
    "isotonic": (d.Isotonic(), lambda t: t),
    "jumps": (d.Isotonic(jumps=2), lambda t: t),
    "fused": (d.Fused(2), lambda t: 1.5 * (np.abs(t) < 0.4)),
    "order": (d.Order([(0, other) for other in range(1, 16)]), lambda t: 0.5 - t),
    "convex": (d.Convex(), lambda t: t**2),
    "concave": (d.Concave(), lambda t: -(t**2)),
    "unimodal": (d.Unimodal(), lambda t: 1.5 * np.exp(-6 * t**2)),
    "sparse": (d.Sparse(3), lambda t: 0 * t),
    "group-sparse": (d.GroupSparse(1, groups=np.arange(16) // 4), lambda t: 0 * t),
}


def planar(ax, constraint, n_points):
    """Shade the set, and join some points to their projections."""
    axis = np.linspace(-2, 2, n_points)
    inside = np.array([constraint.project([x, y]) for x in axis for y in axis])
    ax.plot(*inside.T, "s", color="#c6dbef", markersize=1.6)
    for point in ([1.6, 1.3], [-1.4, 1.5], [-1.3, -1.4], [1.5, -1.2]):
        nearest = constraint.project(point)
        ax.plot(*np.transpose([point, nearest]), ":", color=GIVEN)
        ax.plot(*point, "o", color=GIVEN, fillstyle="none")
        ax.plot(*nearest, "o", color=NEAREST, markersize=4)
    ax.axvline(0, color="0.7", linewidth=0.6)
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.9, 1.9), aspect="equal")


def sequence(ax, constraint, shape):
    values = shape(np.linspace(-1, 1, 16)) + np.random.default_rng(4).normal(scale=0.3, size=16)
    ax.plot(values, "o", color=GIVEN, fillstyle="none")
    ax.plot(constraint.project(values), ".-", color=NEAREST, linewidth=0.8)


def rank(ax):
    bump = np.exp(-(np.linspace(-2, 2, 12) ** 2))
    noisy = np.outer(bump, bump) + np.random.default_rng(0).normal(scale=0.15, size=(12, 12))
    both = np.hstack([noisy, np.full((12, 1), np.nan), d.Rank(1).project(noisy)])
    ax.imshow(both, cmap="RdBu_r", vmin=-1, vmax=1)


def save(folder, name, draw, *arguments):
    figure, ax = plt.subplots(figsize=(2.2, 1.7), layout="constrained")
    draw(ax, *arguments)
    if name != "rank":
        ax.axhline(0, color="0.7", linewidth=0.6)
    ax.axis("off")
    figure.savefig(folder / f"set-{name}.png", dpi=100)
    plt.close(figure)


def worked_analysis(page):
    """Run a page of the manual, and give the figure that it ends with."""
    variables, text = {}, (IMAGES.parent / f"{page}.md").read_text("utf-8")
    for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(code, variables)
    return variables["figure"]


def main(folder=IMAGES, n_points=130):
    folder = Path(folder)
    for name, constraint in PLANAR.items():
        save(folder, name, planar, constraint, int(n_points))
    for name, arguments in SEQUENCES.items():
        save(folder, name, sequence, *arguments)
    save(folder, "rank", rank)
    for page in ("dose-response", "shapes", "tariff"):
        worked_analysis(page).savefig(folder / f"{page}.png", dpi=90)
    data = sm.datasets.randhie.load_pandas().data.round({"lncoins": 2})
    falling = d.Isotonic("lncoins", increasing=False)
    model = d.glm("mdvis ~ C(lncoins)", data, d.Poisson(), falling)
    model.fit().path().plot().savefig(folder / "path.png", dpi=100)
    nile = sm.datasets.nile.load_pandas().data.astype({"year": int})
    trend = d.isotonic_trend(nile, "volume", time="year", increasing=False, jumps="bic")
    trend.plot().savefig(folder / "trend-nile.png", dpi=90)
    years = np.arange(1990, 2024)
    means = np.exp(np.interp(years, [1990, 2012, 2023], np.log([2000, 300, 1100])))
    cases = pd.Series(np.random.default_rng(0).poisson(means), pd.Index(years, name="year"))
    trend = d.isotonic_trend(cases, family=d.Poisson(), increasing="auto", label="cases")
    trend.plot().savefig(folder / "trend-turn.png", dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
