"""The features that a random model is drawn from; `mixtures.py` draws and judges.

A feature is one `Row`. Its tags say what it can meet: a row is drawn only if those drawn before it
have all that it `needs` and nothing that it `bars`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import distreg as d
from distreg import links

SLOPES = ["a", "b", "c", "e"]
DOSES = [0, 1, 2, 5, 10]
GRADES = ["low", "fair", "good", "top"]


@dataclass(frozen=True)
class Row:
    value: object
    has: str = ""
    needs: str = ""
    bars: str = ""
    share: float = 1.0

    def suits(self, tags):
        return set(self.needs.split()) <= tags and not set(self.bars.split()) & tags


def draw_data(rng, size):
    """Give every column that a row below may name, and a signal of about -1 to 1."""

    def even(n_levels):
        return rng.permutation(size) % n_levels

    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=SLOPES).assign(
        x=rng.uniform(1, 3, size),
        z=rng.uniform(size=size),
        dose=np.take(DOSES, even(5)),
        g=np.take(["p", "q", "r"], even(3)),
        grade=pd.Categorical.from_codes(even(4), GRADES, ordered=True),
        firm=[f"f{code}" for code in even(size // 3)],
        block=[f"b{code}" for code in even(6)],
        site=[f"s{code}" for code in even(25)],
        fold=even(2),
        shift=rng.uniform(0, 0.2, size),
        years=rng.uniform(0.5, 2, size),
        times=rng.integers(1, 4, size),
        precision=rng.uniform(0.5, 2, size),
    )
    curve = [(data.x - 1) ** 2 / 4, np.log(data.x), np.sin(3 * data.x) / 2][rng.integers(3)]
    signal = curve + 0.2 * np.sin(6 * data.z) + 0.1 * np.sqrt(data.dose) + 0.1 * (data.g == "q")
    signal += data[SLOPES] @ rng.normal(0, 0.12, 4) + 0.05 * data.grade.cat.codes
    return data, (signal - signal.mean()).to_numpy()


def _normal(rng, signal):
    return rng.normal(5 + signal, 0.4)


def _counts(rng, signal):
    return rng.poisson(np.exp(1.2 + signal))


def _rare(rng, signal):
    return rng.poisson(np.exp(signal - 0.5))


def _spread(rng, signal):
    return rng.poisson(rng.gamma(3, np.exp(1.2 + signal) / 3))


def _binary(rng, signal):
    return rng.binomial(1, special.expit(2 * signal - 0.5))


def _amounts(rng, signal):
    return rng.gamma(8, np.exp(signal) / 8)


def _claims(rng, signal):
    return rng.gamma(2 * rng.poisson(2 * np.exp(signal / 2)), np.exp(signal / 2) / 2)


def _classes(rng, signal):
    shares = special.softmax(np.outer(signal, [0, 2, -1]), axis=1)
    return np.take(["u", "v", "w"], rng.multinomial(1, shares).argmax(axis=1))


# A family, and how its response is drawn. The response's unit scales the coefficients of a
# "linear" family, and moves only the intercept of a "relative" one.
FAMILIES = {
    "Gaussian": Row((d.Gaussian(), _normal), "linear", share=4),
    "Gaussian, log": Row((d.Gaussian(links.Log()), _normal), "log", share=0.5),
    "Poisson": Row((d.Poisson(), _counts), "log counts zeros", share=2),
    "Poisson, rare": Row((d.Poisson(), _rare), "log counts zeros"),
    "Poisson, identity": Row((d.Poisson(links.Identity()), _counts), "bounded zeros", share=0.5),
    "logistic": Row((d.Binomial(), _binary), "binary zeros", share=1.5),
    "probit": Row((d.Binomial(links.Probit()), _binary), "binary zeros", share=0.5),
    "binomial counts": Row((d.Binomial(), _rare), "trials zeros"),
    "Gamma": Row((d.Gamma(), _amounts), "bounded", share=0.5),
    "Gamma, log": Row((d.Gamma(links.Log()), _amounts), "log relative"),
    "inverse Gaussian": Row((d.InverseGaussian(links.Log()), _amounts), "log", share=0.5),
    "negative binomial": Row((d.NegativeBinomial(alpha=0.3), _spread), "log zeros", share=0.5),
    "estimated alpha": Row((d.NegativeBinomial(alpha="estimate"), _spread), "log zeros", share=0.5),
    "Tweedie": Row((d.Tweedie(var_power=1.5), _claims), "log zeros", share=0.5),
    "estimated power": Row((d.Tweedie(var_power="estimate"), _claims), "log zeros", share=0.15),
    "quasi-Poisson": Row((d.Quasi("mu", links.Log()), _rare), "log zeros"),
    "Multinomial": Row((d.Multinomial(), _classes), "classes", share=0.7),
}

# Every model has the four SLOPES, and one row from each of the next three tables.
CURVES = {
    "none": Row("", share=4),
    "line": Row("x", "x", share=1.5),
    "line by group": Row("x * g", "x g crossed"),
    "polynomial": Row("poly(x, 3)", "x curve"),
    "B-spline": Row("bs(x, df=5)", "x curve"),
    "broken line": Row("bs(x, df=3, degree=1)", "x curve", share=0.5),
    "natural spline": Row("cr(x, df=4, constraints='center')", "x curve"),
    "spline by group": Row("bs(x, df=4) * g", "x curve g crossed", share=0.5),
    "smooth": Row("s(x, df=8)", "x curve smooth", share=1.5),
    "default smooth": Row("s(x)", "x curve smooth", share=0.3),
    "fixed smooth": Row("s(x, df=8, weight=10)", "x curve smooth"),
    "two smooths": Row("s(x, df=6) + s(z, cyclic=1, df=6)", "x curve smooth", share=0.5),
    "smooth by group": Row("g + s(x, by=g, df=6)", "x curve smooth g crossed"),
    "smooth times group": Row("s(x, df=6) * g", "x curve smooth g crossed", share=0.5),
    "varying slope": Row("z + s(x, df=6) + z:s(x, df=6)", "x curve smooth crossed", share=0.5),
    "surface": Row("te(x, z, df=4)", "x curve smooth crossed surface", share=0.7),
}
FACTORS = {
    "none": Row(""),
    "text": Row("g", "g"),
    "numbers": Row("C(dose)", "dose", share=2),
    "sum coding": Row("C(dose, Sum)", "dose"),
    "steps": Row("steps(dose)", "dose"),
    "ordered": Row("grade + g", "grade g"),
    "two orders": Row("grade + C(dose)", "grade dose"),
    "interaction": Row("C(dose) * g", "dose g crossed", bars="classes"),
}
GROUPS = {
    "none": Row("", share=12),
    "many levels": Row("+ site", "levels", bars="classes"),
    "large factor": Row("+ C(firm)", "levels large", bars="classes binary bounded"),
    "absorbed": Row("| block", "absorbed", bars="classes bounded"),
    "two absorbed": Row("| site + block", "absorbed", bars="classes bounded", share=0.7),
    "large, absorbed": Row("| firm", "absorbed", bars="classes bounded", share=0.7),
}


def _disc(unit):
    return d.Projection(lambda x: x / max(1, np.hypot(*x) / (0.1 * unit)), ["a", "b"], convex=True)


def _tree(names):
    return d.Order([(names["p"], names["q"]), (names["p"], names["r"])], on="g")


# Each takes the case: `unit` is that of the SLOPES' coefficients, and `names` those of g's levels.
# A model takes at most one constraint that has "slopes", so that all can hold together.
_SLOPES = {"has": "slopes", "bars": "slopes"}
_PLAIN = {"has": "slopes", "bars": "slopes classes"}
_SEARCH = {"has": "slopes search", "bars": "slopes search busy"}
CONSTRAINTS = {
    "signs": Row(lambda c: d.NonNegative(SLOPES), **_SLOPES),
    "one sign": Row(lambda c: d.NonPositive("a"), **_SLOPES),
    "box": Row(lambda c: d.Box(-0.05 * c.unit, 0.1 * c.unit, SLOPES), **_SLOPES),
    "string": Row(lambda c: f"a <= b <= {0.1 * c.unit!r}, c + e = 0", **_PLAIN),
    "plane": Row(lambda c: d.Hyperplane([1, 2], 0.1 * c.unit, ["a", "b"]), **_PLAIN),
    "half space": Row(lambda c: d.HalfSpace([1, -1, 1], 0, SLOPES[:3]), **_PLAIN),
    "rows": Row(lambda c: d.Linear(np.tri(4), 0, 0.2 * c.unit, SLOPES), **_PLAIN),
    "ball": Row(lambda c: d.Ball(0.15 * c.unit, SLOPES), "slopes round", bars="slopes"),
    "lasso": Row(lambda c: d.Ball(0.2 * c.unit, SLOPES, norm=1), "slopes round", bars="slopes"),
    "simplex": Row(lambda c: d.Simplex(SLOPES, 0.2 * c.unit), **_SLOPES),
    "own set": Row(lambda c: _disc(c.unit), "slopes round", bars="slopes classes", share=0.5),
    "ordered slopes": Row(lambda c: d.Isotonic(SLOPES), **_PLAIN),
    "subset": Row(lambda c: d.Sparse(2, SLOPES), "slopes search k", bars="slopes search busy"),
    "signed subset": Row(lambda c: [d.Sparse(2, SLOPES), d.NonNegative(SLOPES)], **_SEARCH),
    "groups": Row(lambda c: d.GroupSparse(2, [*SLOPES, "g"]), **_SEARCH, needs="g"),
    "rank": Row(
        lambda c: d.Rank(1, SLOPES, (2, 2)),
        "slopes search",
        bars="slopes search busy classes crossed",
    ),
    "rising curve": Row(lambda c: d.Isotonic("x"), needs="x", share=3),
    "falling curve": Row(lambda c: d.Isotonic("x", increasing=False), needs="x", share=0.5),
    "convex curve": Row(lambda c: d.Convex("x"), needs="curve", share=2),
    "concave curve": Row(lambda c: d.Concave("x"), needs="curve", share=2),
    "peaked curve": Row(lambda c: d.Unimodal("x"), "search", "curve", "search busy crossed"),
    "rising levels": Row(lambda c: d.Isotonic("dose"), needs="dose", share=2),
    "rising grades": Row(lambda c: d.Isotonic("grade"), needs="grade", share=2),
    "convex levels": Row(lambda c: d.Convex("dose"), needs="dose"),
    "concave levels": Row(lambda c: d.Concave("dose"), needs="dose"),
    "peaked levels": Row(lambda c: d.Unimodal("dose"), "search", "dose", "search busy"),
    "jumps": Row(lambda c: d.Isotonic("dose", jumps=1), "search", "dose", "search busy"),
    "fused": Row(lambda c: d.Fused(2, "dose"), "search k", "dose", "search busy"),
    "tree": Row(lambda c: _tree(c.names), needs="g", bars="crossed", share=2),
}

# What real data are like. Each changes the table after its response has been drawn.
QUIRKS = {
    "none": Row(lambda data: data, share=4),
    "few values": Row(lambda data: data.assign(x=np.round(5 * data.x) / 5)),
    "skewed": Row(lambda data: data.assign(x=1 + (data.x - 1) ** 3 / 4, b=np.exp(data.b))),
    "nearly collinear": Row(lambda data: data.assign(c=data.b + data.c / 100)),
    "a gap": Row(lambda data: data.assign(a=data.a.mask(data.site == "s3"))),
    "a thin level": Row(
        lambda data: data[(data.dose != 2) | (data.index % 6 == 0)], bars="crossed"
    ),
    "a level of zeros": Row(
        lambda data: data.assign(y=data.y * (data.dose != 1)),
        has="separated",
        needs="zeros dose",
        share=2,
    ),
    "a group of zeros": Row(
        lambda data: data.assign(y=data.y * (data.site != "s7")),
        has="separated",
        needs="zeros levels",
        share=4,
    ),
}

# Arguments of glm
WEIGHTS = {
    "none": Row({}, share=3),
    "frequencies": Row({"freq_weights": "times"}, "frequencies", share=2),
    "precisions": Row({"var_weights": "precision"}, bars="classes"),
    "both": Row(
        {"freq_weights": "times", "var_weights": "precision"}, "frequencies", "", "classes"
    ),
}
OFFSETS = {
    "none": Row({}, share=3),
    "offset": Row({"offset": "shift"}, "offset", bars="classes"),
    "exposure": Row({"exposure": "years"}, needs="log", share=2),
}

# Arguments of fit. A "soft" penalty is in the coefficients' own units and coding.
PENALTIES = {
    "exact": Row({}, share=8),
    "small v": Row({"v": 0.3}, "soft"),
    "large v": Row({"v": 100.0}, "soft"),
    "ridge": Row({"ridge": 0.01}, "soft", share=0.7),
}
ERRORS = {
    "model": Row({}, share=5),
    "Student": Row({"use_t": True}, share=0.5),
    "Pearson": Row({"scale": "X2"}, needs="counts", share=2),
    "CLR": Row({"conf_method": "clr"}, bars="search soft large", share=0.5),
    "HC0": Row({"cov_type": "HC0"}, "robust", share=0.5),
    "HC1": Row({"cov_type": "HC1"}, "robust"),
    "HC3": Row({"cov_type": "HC3"}, "robust", bars="absorbed classes"),
    "cluster": Row({"cov_type": "cluster", "cov_kwds": {"groups": "site"}}, "robust", share=1.5),
    "two-way": Row(
        {"cov_type": "cluster", "cov_kwds": {"groups": ["site", "firm"]}}, "robust", share=0.5
    ),
    "HAC": Row(
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "robust serial", bars="frequencies"
    ),
}

# A series has one of these in place of terms, constraints and errors.
TRENDS = {
    "steps": Row((d.isotonic_trend, {})),
    "few jumps": Row((d.isotonic_trend, {"jumps": 2})),
    "smooth trend": Row((d.isotonic_trend, {"smooth": True}), "smooth", share=0.5),
    "adjusted": Row((d.isotonic_trend, {"covariates": "a + g"}), "g"),
    "joinpoints": Row((d.joinpoint_trend, {"max_joinpoints": 1}), "joinpoints", bars="relative"),
}
SERIES = {name: FAMILIES[name] for name in ("Gaussian", "Poisson", "Gamma, log")}
