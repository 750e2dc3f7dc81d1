"""Seeded hard problems, fitted by each route in turn, and judged against cvxpy.

`test_verdicts.py` runs a few of them, and `examples/verdict_simulation.py` thousands.
"""

import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
from problems import CONVEX_FAMILIES, draw_response, solve_quietly
from scipy import special
from set_table import CONVEX_SETS, SIZE
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg
from distreg import links
from distreg.penalties.distance import Distance
from distreg.solvers import plan
from distreg.solvers.steps.working_set import joint_form

ROUTES = ("dense", "factor", "working set", "matrix-free", "mm", "mm, matrix-free")
N_LEVELS, N_SLOPES = 5, 8
# A fit is wrong if a rival's objective is lower by this share of its own, or of the null model's.
WORSE, WORSE_THAN_NOTHING = 1e-6, 1e-8
# A fit is at the optimum if its coefficients are this close to those of one that converged.
SAME_FIT = 1e-10
# The most that rounding in the linear predictor may move the objective, as a share of its size.
DRIFTED = 1e-3


def _bernoulli(y, mean):
    return special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean)


def _logs(weights, values):
    return weights[weights > 0] @ cp.log(values[weights > 0]) if weights.any() else 0


# name: (family, the range of eta, the summed divergence in cvxpy up to a constant, each row's)
FAMILIES = {
    name: (family, (-np.inf, np.inf), lambda y, eta, f=written: cp.sum(f(y, eta)), divergence)
    for name, (family, written, divergence) in CONVEX_FAMILIES.items()
} | {
    "poisson identity": (
        distreg.Poisson(links.Identity()),
        (0, np.inf),
        lambda y, eta: cp.sum(eta) - _logs(y, eta),
        special.kl_div,
    ),
    "poisson sqrt": (
        distreg.Poisson(links.Sqrt()),
        (0, np.inf),
        lambda y, eta: cp.sum_squares(eta) - 2 * _logs(y, eta),
        lambda y, eta: special.kl_div(y, eta**2),
    ),
    "binomial identity": (
        distreg.Binomial(links.Identity()),
        (0, 1),
        lambda y, eta: -_logs(y, eta) - _logs(1 - y, 1 - eta),
        _bernoulli,
    ),
    "binomial log": (
        distreg.Binomial(links.Log()),
        (-np.inf, 0),
        lambda y, eta: -y @ eta - _logs(1 - y, 1 - cp.exp(eta)),
        lambda y, eta: -y * eta - special.xlogy(1 - y, -np.expm1(eta)),
    ),
}
# A mean may underflow where its logarithm does not.
FAMILIES["poisson"] = (
    *FAMILIES["poisson"][:3],
    lambda y, eta: np.exp(eta) - y + special.xlogy(y, y) - y * eta,
)
# For a response times s: the powers of s that multiply the coefficients and the loss.
SCALING = {"gaussian": (1, 2), "poisson": (0, 1), "gamma": (0, 0), "poisson identity": (1, 1)}


@contextmanager
def forced(route):
    """Send a small problem down one route, as if it were large, and let no other take over."""
    named = {"dense": plan.Route.DENSE, "factor": plan.Route.FACTOR}
    chosen = (named | {"working set": plan.Route.WORKING_SET}).get(route)
    changes = {
        "routes": lambda *_: (chosen or plan.Route.MATRIX_FREE,),
        "_long_factor": lambda problem: (
            plan.find_factor(problem, problem.penalties[0].columns) if route == "factor" else None
        ),
    }
    if "matrix-free" in route:
        changes |= dict.fromkeys(("ALWAYS_DENSE", "DENSE_LIMIT", "DENSE_PROJECTION"), 0)
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch.object(plan, name, value))
        yield {"maxiter": 400} | ({"method": "mm-qn", "maxiter": 200} if "mm" in route else {})


@dataclass(frozen=True)
class Case:
    """A model of `data`, whose design is ``(columns + shifts) * units``.

    `sets` has, for each constraint, its coefficients, their factors, and conditions on the product.
    """

    traits: tuple
    family: str
    formula: str
    data: pd.DataFrame
    columns: np.ndarray
    shifts: np.ndarray
    units: np.ndarray
    n_constant: int
    size: float
    constraints: list
    sets: list
    v: np.ndarray
    ridge: float

    @property
    def powers(self):
        return self.size ** np.array(SCALING.get(self.family, (0, 0)), float)

    def model(self):
        return distreg.glm(self.formula, self.data, FAMILIES[self.family][0], self.constraints)

    def centred(self, params):
        """Give the coefficients of `columns` that stand for those of the design."""
        scaled = np.array(params, np.longdouble) * self.units
        scaled[: self.n_constant] += scaled @ self.shifts
        return scaled.astype(float)

    def nearest(self, params, at):
        positions, constraint = self.sets[at][0], replace(self.constraints[at], on=None)
        if at == 0 and self.n_constant == 1 and "ordered" in self.traits:
            return np.maximum(constraint.project(params[positions]), 0.0)
        return constraint.project(params[positions])

    def objective(self, params):
        """Give the objective, and how far rounding in the linear predictor may move it."""
        _, (low, high), _, divergence = FAMILIES[self.family]
        eta, y = self.columns @ self.centred(params), self.data.y.to_numpy()
        error = 1e-14 * (np.abs(self.columns + self.shifts) @ np.abs(params * self.units)).max()
        if np.abs(eta - np.clip(eta, low, high)).max() > 1e-9 * np.abs(eta).max() + 100 * error:
            return np.inf, 0.0
        with np.errstate(all="ignore"):
            values = [
                divergence(y, np.clip(eta + by, low, high)).mean() for by in (0, -error, error)
            ]
        value = values[0] + self.ridge * np.sum(params[self.n_constant == 1 :] ** 2)
        for at, (positions, _, _) in enumerate(self.sets):
            if np.isfinite(self.v[at]):
                value += (
                    self.v[at] / 2 * np.sum((params[positions] - self.nearest(params, at)) ** 2)
                )
        return value, np.ptp(values) if np.isfinite(values).all() else 0.0

    def violation(self, params):
        """Give the largest distance from a hard set, over the size of the coefficients in it."""
        gaps = [0.0]
        for at in np.flatnonzero(np.isinf(self.v)):
            positions, factors, conditions = self.sets[at]
            point = cp.Variable(len(positions), value=params[positions] * factors)
            worst = max(np.max(each.violation()) for each in conditions(point))
            gaps.append(worst / max(np.abs(point.value).max(), 1.0))
        return max(gaps)

    def by_cvxpy(self, units):
        """Solve for coefficients times `units`; None if cvxpy finds none."""
        _, (low, high), written, _ = FAMILIES[self.family]
        (grown, loss_grown), y = self.powers, self.data.y.to_numpy() / self.size
        variable = cp.Variable(len(units))
        params = cp.multiply(variable, grown / units)
        eta = (self.columns * self.units / units) @ variable
        # The intercept here is that of the centred columns, which no set or ridge then sees.
        objective = self.ridge / loss_grown * cp.sum_squares(params[self.n_constant == 1 :])
        conditions = [eta >= low] if np.isfinite(low) else []
        conditions += [eta <= high] if np.isfinite(high) else []
        for (positions, factors, constrain), v in zip(self.sets, self.v, strict=True):
            point = params[positions]
            if np.isfinite(v):
                excess = cp.Variable(len(positions))
                objective += cp.sum_squares(excess) / 2
                point = point - excess * np.sqrt(loss_grown / v)
            conditions += constrain(cp.multiply(point, factors))
        solve_quietly(cp.Problem(cp.Minimize(objective + written(y, eta) / len(y)), conditions))
        if params.value is None:
            return None
        found = params.value.copy()
        if grown == 1 and self.size != 1:
            found[: self.n_constant] += np.log(self.size)
        found[: self.n_constant] -= (found * self.units) @ self.shifts
        return found

    def rival(self, units):
        """Give the objective of cvxpy's answer, once it has been made feasible."""
        if (params := self.by_cvxpy(units)) is None:
            return np.inf
        for _ in range(200):
            before = params.copy()
            for at in np.flatnonzero(np.isinf(self.v)):
                params[self.sets[at][0]] = self.nearest(params, at)
            params[: self.n_constant] -= ((params - before) * self.units) @ self.shifts
            if np.allclose(params, before, rtol=1e-13, atol=0):
                return sum(self.objective(params))
        return np.inf

    def gap(self):
        """Give how far apart the sets lie, by cvxpy: zero if they meet."""
        point, gaps, conditions = cp.Variable(len(self.units)), [], []
        own_units = "own units" in self.traits
        for positions, factors, constrain in self.sets:
            inside = cp.Variable(len(positions))
            conditions += constrain(inside)
            gaps.append(cp.norm1(point[positions] * (factors if own_units else 1) - inside))
        problem = cp.Problem(cp.Minimize(sum(gaps) + 0 * point[0]), conditions)
        solve_quietly(problem)
        return np.inf if problem.value is None else problem.value


def draw(seed):
    """Give a case with a random choice of hard traits."""
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    chances = {
        "wide": 0.25,
        "separated": 0.2,
        "scaled": 0.35,
        "shifted": 0.3,
        "large response": 0.3,
    }
    chances |= {"ordered": 0.6, "no intercept": 0.15, "ridge": 0.2, "own units": 0.6}
    traits = {name for name, chance in chances.items() if rng.random() < chance}
    traits -= {"large response"} if family not in SCALING else set()
    # Dummies that stand in for the intercept are constrained and shrunk, so they absorb nothing.
    if "no intercept" in traits and "ridge" in traits:
        traits -= {"shifted"} if SCALING.get(family, (1,))[0] else {"shifted", "large response"}
    n_rows = 10 if "wide" in traits else 80
    level = np.arange(n_rows) % N_LEVELS
    slopes = rng.normal(size=(n_rows, N_SLOPES)) + 0.5 * rng.normal(size=(n_rows, 1))
    eta = 0.3 * rng.normal(size=N_LEVELS)[level] + slopes @ rng.normal(size=N_SLOPES) / 4
    kind = {"binomial": "logistic"}.get(family.split()[0], family.split()[0])
    y = draw_response(family if family in CONVEX_FAMILIES else kind, eta, rng)
    if "separated" in traits and family not in ("gaussian", "gamma"):
        y = y * (level != rng.integers(N_LEVELS)) if rng.random() < 0.7 else 1.0 * (eta > 0)

    n_constant = N_LEVELS if "no intercept" in traits else 1
    units, shifts = np.ones(N_LEVELS + N_SLOPES), np.zeros(N_LEVELS + N_SLOPES)
    if "scaled" in traits:
        # Powers of two, from 1e-6 to 1e6, lose no digits.
        units[N_LEVELS:] = 2.0 ** rng.permutation(np.linspace(-20, 20, N_SLOPES).round())
    if "shifted" in traits:
        # Years over their spread, and timestamps.
        shifts[N_LEVELS:] = rng.choice([0, 0, 3, 7e2, 5e7], N_SLOPES)
    slopes = slopes + shifts[N_LEVELS:] - shifts[N_LEVELS:]
    columns = np.column_stack([np.eye(N_LEVELS)[level], slopes])
    columns[:, 0] += (n_constant == 1) * (level > 0)
    size = 1e9 if "large response" in traits else 1.0
    names = [f"x{at}" for at in range(N_SLOPES)]
    data = pd.DataFrame(((columns + shifts) * units)[:, N_LEVELS:], columns=names)
    formula = f"y ~ {'0 + ' * (n_constant > 1)}C(g) + {' + '.join(names)}"

    grown, loss_grown = size ** np.array(SCALING.get(family, (0, 0)), float)
    constraints, sets, v = [], [], []
    if "ordered" in traits:
        positions, zero = np.arange(n_constant == 1, N_LEVELS), [0.0] * (n_constant == 1)
        constraints.append(distreg.Isotonic("g"))
        sets.append((positions, 1 / grown, lambda x: [cp.diff(cp.hstack([*zero, x])) >= 0]))
        v.append(rng.choice([np.inf, np.inf, 10 ** rng.uniform(-2, 3)]) * loss_grown / grown**2)
    for _ in range(rng.integers(3)):
        positions = N_LEVELS + rng.permutation(N_SLOPES)[:SIZE]
        if "own units" in traits:
            row = CONVEX_SETS[rng.choice(list(CONVEX_SETS))]
            constraints.append(replace(row.constraint, on=list(positions)))
            sets.append((positions, 1.0, row.conditions))
            v.append(rng.choice([np.inf, np.inf, 10 ** rng.uniform(-2, 3)]) * loss_grown / grown**2)
            continue
        # Linear sets in the columns' units, so that the answer is that of the plain problem.
        factors, v = units[positions] / grown, [*v, np.inf]
        rows = np.eye(SIZE) if rng.random() < 0.5 else rng.normal(size=(3, SIZE))
        low = rng.normal(size=len(rows)) / 8 - 0.1
        high = low + rng.choice([0, 0.3, 0.3, 5], len(rows))
        if len(rows) == SIZE:
            constraints.append(distreg.Box(low / factors, high / factors, on=list(positions)))
        else:
            constraints.append(distreg.Linear(rows * factors, low, high, on=list(positions)))
        sets.append((positions, factors, lambda x, a=rows, b=low, c=high: [a @ x >= b, a @ x <= c]))
    ridge = 0.03 * loss_grown / grown**2 * ("ridge" in traits)
    design = columns, shifts, units, n_constant
    data = data.assign(y=y * size, g=level)
    traits = tuple(sorted(traits))
    return Case(traits, family, formula, data, *design, size, constraints, sets, np.array(v), ridge)


def fit_by(route, case):
    """Give the results of one route, or the InfeasibleError."""
    with forced(route) as options, warnings.catch_warnings():
        for category in (distreg.DistregWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        try:
            return case.model().fit(case.v, ridge=case.ridge, **options)
        except distreg.DistregError as error:
            return error


def routes_for(seed):
    """Give the Newton routes, and for one seed in 23 the far slower MM routes too."""
    return ROUTES if seed % 23 == 0 else ROUTES[:4]


def _has_factor(case):
    """Tell whether the factor route applies: to an order, unless a barrier meets a curved set."""
    curved = any(isinstance(each, distreg.Ball | distreg.Projection) for each in case.constraints)
    return "ordered" in case.traits and not (curved and np.isfinite(FAMILIES[case.family][1]).any())


def _has_bound_form(case):
    """Tell whether the working set applies: to hard bounds and a norm, under an unbounded link."""
    specification = case.model()._specification
    pairs = zip(specification.bound, case.v, strict=True)
    penalties = [Distance(chosen.columns, region, v) for (chosen, region), v in pairs]
    unbounded = np.isinf(FAMILIES[case.family][1]).all()
    return unbounded and joint_form(penalties, len(case.units)) is not None


def judge(case, routes=ROUTES):
    """Give each route's outcome. One that begins with "false" is a wrong verdict."""
    applies = {"factor": _has_factor, "working set": _has_bound_form}
    routes = [route for route in routes if route not in applies or applies[route](case)]
    fits = {route: fit_by(route, case) for route in routes}
    answers = {
        r: fit.params.to_numpy() for r, fit in fits.items() if not isinstance(fit, Exception)
    }
    values = {route: case.objective(params) for route, params in answers.items()}
    feasible = [route for route in answers if case.violation(answers[route]) < 1e-9]
    feasible = [route for route in feasible if np.isfinite(values[route][0])]
    scalings = [case.units, np.maximum(case.units, 1)][: 1 + ("scaled" in case.traits)]
    best = min([case.rival(units) for units in scalings] + [sum(values[r]) for r in feasible])
    agreed = [fits[route].params for route in feasible if _solved(fits[route])]
    return {
        route: _judge_error(case, fit, feasible)
        if isinstance(fit, Exception)
        else _judge_fit(case, fit, *values[route], route in feasible, best, agreed)
        for route, fit in fits.items()
    }


def _judge_error(case, error, feasible):
    if not isinstance(error, distreg.InfeasibleError):
        return "no start"
    if not error.proved:
        return "false: convex sets without a proof"
    if "valid mean" in str(error):
        return "false: a route found valid means" if feasible else "infeasible"
    return "infeasible" if case.gap() > 1e-7 else "false: the sets meet"


def _solved(fit):
    # `converged` is False too where every row is separated, though the infimum was reached.
    return fit._fit.solution.converged


def _judge_fit(case, fit, value, rounding, feasible, best, agreed):
    slack = rounding + WORSE_THAN_NOTHING * case.powers[1]
    if not _solved(fit):
        same = (np.allclose(fit.params, other, rtol=SAME_FIT, atol=0) for other in agreed)
        at_optimum = feasible and value <= best * (1 + SAME_FIT**2) and any(same)
        return "false: not converged at the optimum" if at_optimum else "not converged"
    if not feasible:
        return "false: converged outside the sets or the valid means"
    if rounding > DRIFTED * (value + case.powers[1]):
        return "false: converged where the coefficients have lost the fit to rounding"
    if abs(fit.objective - value) > WORSE * value + slack:
        return "false: converged with another objective than it reports"
    if value > best * (1 + WORSE) + slack:
        return "false: converged above the optimum"
    predicted, fitted = fit.predict(case.data), fit.fittedvalues
    if not np.allclose(predicted, fitted, rtol=1e-6, atol=1e-7 * case.size):
        return "false: predict differs from fittedvalues"
    return "converged" if np.isfinite(best) else "converged, no rival"
