"""What is asked of a random model after its fit, and constraints that the fit is known to meet.

A call takes the results and their case. It returns numbers by name, in the units first drawn, and
`mixtures.py` compares them between two forms of the model. One that returns nothing need only run.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from mixture_table import DOSES, SLOPES, Row
from numpy.testing import assert_allclose

import distreg as d

ADDED = 1000  # the first label of rows that a change adds


def _first_rows(values):
    """Give one value for each of the rows first drawn, in their order."""
    values = values[~values.index.duplicated()].sort_index()
    return values[values.index < ADDED]


def _slopes(values):
    """Pick the SLOPES from a table by coefficient, in every class."""
    if isinstance(values.index, pd.MultiIndex):
        return values[values.index.get_level_values(-1).isin(SLOPES)]
    return values[[name.rpartition(":")[2] in SLOPES for name in values.index]]


def answer(results, case):
    if "joinpoints" in case.tags:
        return {"trend": results.trend / case.y_unit}
    found = {"means": _first_rows(results.fittedvalues) / case.y_unit}
    found |= {name: getattr(results, name) for name in ("converged", "df_resid")}
    found["deviance"] = results.deviance / case.link_unit**2
    found["scale"] = results.scale / case.link_unit**2
    if case.y_unit == 1:
        found["aic"] = results.aic
    if "model" in case.tags:
        found["slopes"] = _slopes(results.params) / case.unit
        found["errors"] = _slopes(results.bse) / case.unit
    return found


def _summary(results, case):
    summary = results.summary()
    assert str(summary) and summary._repr_html_()


def _intervals(method):
    def call(results, case):
        return {"limits": results.conf_int(method=method, on="a") / case.unit}

    return call


def _effects(variable):
    def call(results, case):
        at = case.x_origin + case.x_unit * np.array([2, 1.3, 2.7]) if variable == "x" else DOSES
        found = results.effects(variable, at=at, reference=at[0])
        if "g" in found.index.names or "g" in found:
            found = found.reset_index()
            found = pd.concat([found[found.g == case.names[level]] for level in "pqr"])
        # An effect that diverges has no value, but it must do so in both forms.
        found = found.assign(estimate=found.estimate.mask(found.status == "diverges"))
        return {name: found[name] / case.link_unit for name in ("estimate", "lower", "upper")}

    return call


def _new_rows(results, case):
    return _first_rows(case.data.loc[results.fittedvalues.dropna().index.unique()]).head(8)


def _predict(results, case):
    rows = _new_rows(results, case)
    fitted = _first_rows(results.fittedvalues).loc[rows.index]
    assert_allclose(results.predict(rows), fitted, rtol=1e-7, atol=1e-9 * case.y_unit)


def _prediction(results, case):
    return {"limits": results.get_prediction(_new_rows(results, case)).conf_int() / case.y_unit}


def _margins(results, case):
    found = _slopes(results.get_margeff().summary_frame()).iloc[:, :2]
    return {"effects": found * case.link_unit / (case.unit * case.y_unit)}


def _turning_point(results, case):
    found = results.turning_point("x", "max")
    return {"place": (found["estimate"] - case.x_origin) / case.x_unit}


def _goric(results, case):
    # The penalty is simulated, as are the p-values of `test_constraints`.
    return {"fall": np.diff(d.goric({"H": results}, n_draws=200).llf)}


def _influence(results, case):
    return {"leverage": results.get_influence().summary_frame().hat_diag.sum()}


def _path(**setting):
    def call(results, case):
        path = results.path(**setting)
        path.best()
        if "k" in setting or (case.unit == case.x_unit == 1 and case.names["p"] == "p"):
            return {"deviance": path.table.deviance / case.link_unit**2, "df": path.table.df}

    return call


def _cross_validate(results, case):
    held = [(case.data.fold == fold).to_numpy() for fold in (0, 1)]
    folds = [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held]
    search = results.model.cross_validate(v=[np.inf], cv=folds)
    # Half of the binary rows, three or four to a level, can be separated in many ways.
    if "binary" in case.tags and case.tags & {"levels", "absorbed"}:
        return None
    return {"deviance": search.table.deviance / case.link_unit**2}


def _bootstrap(kind):
    def call(results, case):
        results.bootstrap(2, kind=kind).summary_frame()

    return call


def _save(results, case):
    with tempfile.TemporaryDirectory() as folder:
        results.save(Path(folder) / "model")
        loaded = d.load(Path(folder) / "model")
    assert str(loaded.summary()) == str(results.summary())
    if "model" in case.tags:
        rows = _new_rows(results, case)
        assert loaded.predict(rows).equals(results.predict(rows))


def _plot(*term, **options):
    def call(results, case):
        plt.close(results.plot(*term, **options))

    return call


def _split(results, case):
    str(results.model.fit_split(**case.options).summary())


CALLS = {
    "summary": Row(_summary, share=2),
    "save and load": Row(_save),
    "plot": Row(_plot(), share=0.2),
    "plot of a curve": Row(_plot("x"), needs="x", bars="classes", share=0.2),
    "plot of means": Row(_plot("dose", scale="response"), "", "dose", "classes absorbed", 0.2),
    "Wald intervals": Row(_intervals("wald"), needs="model", share=0.5),
    "CLR intervals": Row(_intervals("clr"), needs="model", bars="search soft"),
    "profile intervals": Row(
        _intervals("profile"), needs="model", bars="search soft smooth robust"
    ),
    "effects of a curve": Row(_effects("x"), needs="x", bars="classes"),
    "effects of levels": Row(_effects("dose"), needs="dose", bars="classes"),
    "turning point": Row(_turning_point, needs="curve", bars="classes crossed", share=0.5),
    "predict": Row(_predict, needs="model"),
    "get_prediction": Row(_prediction, needs="model", bars="absorbed classes"),
    "get_margeff": Row(_margins, needs="model", bars="absorbed classes"),
    "smooths": Row(lambda r, c: {"edf": np.sort(r.smooths.edf)}, needs="model smooth"),
    "test_constraints": Row(
        lambda r, c: {"statistics": r.test_constraints(n_draws=200).statistic},
        "",
        "model",
        "search",
    ),
    "goric": Row(_goric, needs="model", bars="search soft", share=0.5),
    "get_influence": Row(_influence, needs="model", bars="classes frequencies", share=0.5),
    "path over v": Row(_path(v=[1.0, np.inf]), needs="model", share=0.5),
    "path over k": Row(_path(k=[1, 3]), needs="k"),
    "cross_validate": Row(_cross_validate, needs="model", share=0.5),
    "bootstrap of rows": Row(_bootstrap("rows"), needs="model", share=0.3),
    "parametric bootstrap": Row(_bootstrap("parametric"), needs="model", bars="robust", share=0.3),
    "fit_split": Row(_split, needs="search", share=0.5),
    "trend_test": Row(lambda r, c: {"p": r.trend_test().pvalue}, "", "series", "joinpoints", 3),
    "band": Row(
        lambda r, c: {"band": r.band()[["lower", "upper"]] / c.y_unit}, "", "series", "", 3
    ),
}


def _shape_of(variable):
    """Give a shape that the fitted effects clearly have, in every group, or None."""

    def met(results, case):
        at = np.linspace(case.data.x.min(), case.data.x.max(), 200) if variable == "x" else DOSES
        found = results.effects(variable, at=at, conf_method="wald").estimate
        slopes = np.diff(found.to_numpy().reshape(-1, len(at))) / np.diff(at)
        bends = np.diff(slopes)
        clear = 1e-6 + 0.1 * np.abs(bends).max()  # also between the last two points
        # A curve's order is put on its control points, which rules out a few that barely rise.
        margin = 0.3 * np.abs(slopes).max() if variable == "x" else 0
        shapes = [
            (bends > clear, d.Convex(variable)),
            (bends < -clear, d.Concave(variable)),
            (
                slopes > margin + 1e-6,
                [d.Isotonic(variable), d.Unimodal(variable)][len(case.tags) % 2],
            ),
            (slopes < -margin - 1e-6, d.Isotonic(variable, increasing=False)),
        ]
        return next((shape for holds, shape in shapes if holds.all()), None)

    return met


def _wide_box(results, case):
    largest = np.abs(_slopes(results.params)).to_numpy().max() + 0.01
    return d.Box(-largest, largest, SLOPES)


def _wide_ball(norm):
    def met(results, case):
        length = np.linalg.norm(_slopes(results.params).to_numpy().ravel(), norm)
        return d.Ball(1.05 * length + 0.01, SLOPES, norm=norm)

    return met


def _own_order(results, case):
    slopes = results.params[SLOPES].sort_values()
    return d.Isotonic(list(slopes.index)) if slopes.diff().min() > 1e-6 else None


# Each gives a constraint that the results meet with room to spare, or None if it finds none.
SLACK = {
    "wide box": Row(_wide_box),
    "wide ball": Row(_wide_ball(2), share=0.5),
    "wide lasso": Row(_wide_ball(1), share=0.5),
    "the slopes' own order": Row(_own_order, bars="classes"),
    "every slope": Row(lambda r, c: d.Sparse(4, SLOPES), bars="classes k", share=0.5),
    "every change": Row(lambda r, c: d.Fused(4, "dose"), needs="dose", bars="k", share=0.5),
    # A surface's shape is put on its control points in both variables, which effects do not show.
    "the curve's own shape": Row(_shape_of("x"), needs="curve", bars="classes surface", share=10),
    "the levels' own shape": Row(_shape_of("dose"), needs="dose", bars="classes", share=5),
}
