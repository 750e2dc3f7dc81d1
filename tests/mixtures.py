"""Draw a model from `mixture_table.py`, and judge it by what must not change its answer.

`judge(seed)` fits the model, fits it again after one of CHANGES, makes two of CALLS on both, and
compares. Every model can be fitted. A call may be refused, by a DistregError and in both forms.
"""

import traceback
import warnings
from dataclasses import dataclass, field, replace

import mixture_table as table
import numpy as np
import pandas as pd
from mixture_calls import ADDED, CALLS, SLACK, answer
from mixture_table import SLOPES, Row

import distreg

# The share of its largest value by which an answer may move. The weights of smooths are sought
# only until the fit has settled.
TOLERANCE, SMOOTH_TOLERANCE = 1e-5, 1e-3


@dataclass(frozen=True)
class Case:
    """A model and its data, with what is needed to read its answer in the units first drawn."""

    data: pd.DataFrame
    tags: set
    family: object
    formula: str = ""
    constraints: tuple = ()
    columns: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    trend: object = None
    unit: float = 1.0  # of the coefficients of the SLOPES
    link_unit: float = 1.0
    y_unit: float = 1.0
    x_unit: float = 1.0
    x_origin: float = 0.0
    names: dict = field(default_factory=lambda: {level: level for level in "pqr"})

    def sets(self):
        made = [make(self) for make in self.constraints]
        return [one for each in made for one in (each if isinstance(each, list) else [each])]

    def fit(self):
        if self.trend:
            return self.trend(self.data, "y", "t", self.family, **self.columns, **self.options)
        model = distreg.glm(self.formula, self.data, self.family, self.sets(), **self.columns)
        return model.fit(**self.options)


class Picker:
    """Draws rows that suit those drawn before, and remembers their names and tags."""

    def __init__(self, seed):
        self.rng, self.tags, self.names = np.random.default_rng(seed), set(), []

    def __call__(self, rows, taken=()):
        names = [name for name, row in rows.items() if row.suits(self.tags) and name not in taken]
        if not names:
            return None
        shares = np.array([rows[name].share for name in names])
        self.names.append(names[self.rng.choice(len(names), p=shares / shares.sum())])
        row = rows[self.names[-1]]
        self.tags |= set(row.has.split())
        return row.value


def draw_model(pick):
    pick.tags.add("model")
    family, respond = pick(table.FAMILIES)
    terms = [pick(table.CURVES), pick(table.FACTORS), *SLOPES]
    formula = f"{' + '.join(filter(None, terms))} {pick(table.GROUPS)}"
    # A search is slow beside these, so only one such model in twelve may have one.
    if pick.tags & {"smooth", "large", "crossed"} and pick.rng.random() > 1 / 12:
        pick.tags.add("busy")
    constraints = [pick(table.CONSTRAINTS, pick.names) for _ in range(pick.rng.integers(1, 4))]
    columns = pick(table.WEIGHTS) | pick(table.OFFSETS)
    options = pick(table.PENALTIES) | pick(table.ERRORS)
    # Three rows to a firm: 630 rows pass the 200 levels at which a factor counts as large.
    data, signal = table.draw_data(pick.rng, 630 if "large" in pick.tags else 180)
    data["y"] = respond(pick.rng, signal)
    data["failures"] = pick.rng.integers(1, 5, len(data))
    data = pick(table.QUIRKS)(data)
    formula = f"{'y + failures' if 'trials' in pick.tags else 'y'} ~ {formula}"
    return Case(data, pick.tags, family, formula, (*filter(None, constraints),), columns, options)


def draw_series(pick):
    pick.tags.add("series")
    family, respond = pick(table.SERIES)
    trend, options = pick(table.TRENDS)
    data, signal = table.draw_data(pick.rng, 30)
    data["t"] = 1990 + data.x.rank().astype(int)
    data["y"] = respond(pick.rng, signal)
    columns = {"exposure": "years"} if "counts" in pick.tags else {}
    return Case(data, pick.tags, family, columns=columns, options=options, trend=trend)


def _reordered(case, results, pick):
    # HAC errors read the rows' order, but not its direction.
    rows = np.arange(len(case.data))
    rows = rows[::-1] if "serial" in case.tags else pick.rng.permutation(rows)
    return replace(case, data=case.data.iloc[rows])


def _in_other_units(case, results, pick):
    slopes, x_unit = (10 ** pick.rng.uniform(-4, 4, 2)).tolist()
    origin = x_unit * pick.rng.choice([0, 100])
    data = case.data.assign(**case.data[SLOPES] * slopes, x=origin + x_unit * case.data.x)
    return replace(case, data=data, unit=1 / slopes, x_unit=x_unit, x_origin=origin)


def _response_in_other_units(case, results, pick):
    unit = float(10 ** pick.rng.uniform(-5, 5))
    link = unit if "linear" in case.tags else 1.0
    data = case.data.assign(y=case.data.y * unit, shift=case.data["shift"] * link)
    return replace(case, data=data, y_unit=unit, link_unit=link, unit=link)


def _renamed(case, results, pick):
    """Give the levels names that sort in another order, so that the references change."""
    names = dict(zip("pqr", ["z z", "A", "m"], strict=True))
    others = {name: case.data[name].str[::-1] + "." for name in ("firm", "site")}
    data = case.data.assign(
        g=case.data.g.map(names),
        grade=case.data.grade.cat.rename_categories(list("dacb")),
        block=-case.data.block.str[1:].astype(int),
        **others,
    )
    return replace(case, data=data, names=names)


def _repeated(case, results, pick):
    columns = {key: name for key, name in case.columns.items() if key != "freq_weights"}
    return replace(
        case, data=case.data.loc[case.data.index.repeat(case.data.times)], columns=columns
    )


def _padded(case, results, pick):
    """Add wild rows that count for nothing: they have no weight, or a gap."""
    extra = case.data.tail(6).set_axis(ADDED + np.arange(6))
    extra = extra.assign(x=extra.x + 5, b=50.0)
    extra = extra.assign(times=0) if "frequencies" in case.tags else extra.assign(a=np.nan)
    return replace(case, data=pd.concat([case.data, extra]))


def _further_constrained(case, results, pick):
    """Add a constraint that the fit meets."""
    while (met := pick(SLACK, pick.names)(results, case)) is None:
        pass
    return replace(case, constraints=(*case.constraints, lambda _: met))


CHANGES = {
    "row order": Row(_reordered),
    "units": Row(_in_other_units, bars="soft joinpoints"),
    "units of a linear response": Row(_response_in_other_units, needs="linear", bars="soft"),
    "units of a relative response": Row(_response_in_other_units, needs="relative", bars="soft"),
    "names of levels": Row(_renamed, bars="soft joinpoints"),
    "repeated rows": Row(_repeated, needs="frequencies", share=3),
    "empty rows": Row(_padded, needs="model", share=0.4),
    # An inequality rightly changes tests and intervals even where it is slack.
    "a constraint that is met": Row(_further_constrained, "slack", "model", share=2),
}


@dataclass
class Verdict:
    """What was drawn, what each step gave or why it was refused, and the faults."""

    drawn: list
    outcomes: dict = field(default_factory=dict)
    faults: list = field(default_factory=list)

    def attempt(self, step, function, *arguments):
        """Give the function's value, or None if it fails."""
        value = None
        with warnings.catch_warnings(record=True, action="always") as heard:
            try:
                value, outcome = function(*arguments), "given"
            except distreg.DistregError as error:
                outcome = f"refused: {error}"
            except Exception:
                outcome = "failed"
                self.faults.append(f"{step}: {traceback.format_exc(-4)}")
        self.faults += [
            f"{step}: {each.message!r} at {each.filename}:{each.lineno}"
            for each in heard
            if not issubclass(each.category, distreg.DistregWarning)
        ]
        before = self.outcomes.setdefault(step, outcome)
        if (before == "given") != (outcome == "given"):
            self.faults.append(f"{step}: first {before}, then {outcome}")
        return value

    def compare(self, step, first, second, tolerance):
        for name in sorted(first.keys() & second.keys()):
            one, other = np.asarray(first[name], float), np.asarray(second[name], float)
            size = np.abs(one[np.isfinite(one)]).max(initial=1e-2)
            same = one.shape == other.shape and np.allclose(one, other, 0, tolerance * size, True)
            if not same:
                self.faults.append(f"{step}: {name} {_difference(one, other)}")


def _difference(one, other):
    if one.shape != other.shape:
        return f"has the shape {one.shape}, then {other.shape}"
    differ = ~((one == other) | np.isnan(one) & np.isnan(other))
    one, other = one[differ], other[differ]
    at = np.argmax(np.abs(one - other))
    return f"is {one[at]:.9g}, then {other[at]:.9g}"


def draw(seed):
    """Give the case of a seed, and the picker that goes on to choose its change and calls."""
    pick = Picker(seed)
    case = draw_series(pick) if pick.rng.random() < 0.05 else draw_model(pick)
    change = pick(CHANGES)
    # Under a shape that binds, the weights of smooths are not unique: see `fitting/reml.py`.
    if "slack" in pick.tags and (pick.rng.random() < 0.5 or "smooth" in pick.tags):
        case = replace(case, constraints=(), options=case.options | {"v": np.inf})
        pick.tags -= {"k", "search"}
        pick.names.append("from the free fit")
    return case, change, pick


def judge(seed):
    case, change, pick = draw(seed)
    verdict = Verdict(pick.names)
    results = verdict.attempt("fit", case.fit)
    if results is None:
        verdict.faults.append(f"fit: {verdict.outcomes['fit']}")
        return verdict
    pairs = [(results, case)]
    if changed := verdict.attempt("change", change, case, results, pick):
        pairs.append((verdict.attempt("fit", changed.fit), changed))
    pairs = [pair for pair in pairs if pair[0] is not None]

    steps = {"answer": answer}
    for _ in range(2):
        call = pick(CALLS, steps)
        steps[pick.names[-1]] = call
    tolerance = SMOOTH_TOLERANCE if "smooth" in case.tags else TOLERANCE
    for step, call in steps.items():
        first = verdict.attempt(step, call, *pairs[-1])
        if first and len(pairs) == 2 and (step == "answer" or "slack" not in case.tags):
            second = verdict.attempt(step, call, *pairs[0])
            if second:
                verdict.compare(step, second, first, tolerance)
        elif verdict.outcomes[step] != "given" and len(pairs) == 2 and "slack" not in case.tags:
            verdict.attempt(step, call, *pairs[0])
    return verdict
