"""Data as people have it, bad input, and the traps in formulaic."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from formulaic.transforms import stateful_transform
from numpy.testing import assert_allclose, assert_array_equal

import distreg
from distreg.design.build import from_formula
from distreg.errors import DistregError, DistregWarning

FORMULA = "y ~ x * g + C(k) + flag + I(k**2 * n) + center(x):n + bs(x, df=4)"
OPTIONS = {"exposure": "n", "freq_weights": "k"}


def clean():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.poisson(3, 60),
            "x": rng.integers(0, 64, 60) / 8,
            "g": pd.Series(rng.choice(["b", "c", "a"], 60), dtype=object),
            "k": rng.integers(1, 4, 60) * 40,
            "n": rng.integers(50, 120, 60),
            "flag": rng.random(60) < 0.5,
        }
    )


def gappy():
    """The clean frame, then one more row for each column, with a gap in it."""
    data = clean().convert_dtypes()
    extra = data.iloc[:6].assign(x=1000.5, g="rare").mask(np.eye(6, dtype=bool))
    return pd.concat([data, extra.astype(data.dtypes)], ignore_index=True)


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False).replace_schema_metadata()


VARIANTS = {
    "nullable": lambda d: d,
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "python strings": lambda d: d.astype({"g": "string[python]"}),
    "objects": lambda d: d.astype(object),
    "narrow": lambda d: d.astype({"y": "UInt8", "k": "Int8", "n": "Int8", "x": "Float32"}),
    "categorical": lambda d: d.astype({"g": "category"}),
    "decimal": lambda d: d.assign(x=d["x"].astype(object).map(decimal.Decimal, na_action="ignore")),
    "duplicate index": lambda d: d.set_axis(np.arange(len(d)) % 3),
    "multi-level index": lambda d: d.set_index([d.index % 2, "g"]),
    "pyarrow": arrow,
    "pyarrow dictionary": lambda d: arrow(d).set_column(2, "g", arrow(d)["g"].dictionary_encode()),
    "polars": lambda d: pl.from_arrow(arrow(d)),
    "polars NaN": lambda d: pl.from_arrow(arrow(d)).with_columns(pl.col("x").fill_null(np.nan)),
    "polars lazy": lambda d: pl.from_arrow(arrow(d)).cast({"g": pl.Categorical}).lazy(),
    "polars enum": lambda d: pl.from_arrow(arrow(d)).cast({"g": pl.Enum(["a", "b", "c", "rare"])}),
    "lists": lambda d: arrow(d).to_pydict(),
}


def assert_same(built, expected, rows=slice(None)):
    assert list(built.layout.names) == list(expected.layout.names)
    sample = built.rows.take(rows)
    assert_allclose(sample.design.toarray(), expected.rows.design.toarray(), atol=1e-12)
    assert_array_equal(sample.response, expected.rows.response)
    assert_array_equal(sample.offset, expected.rows.offset)
    assert_array_equal(sample.weights, expected.rows.weights)


@pytest.mark.parametrize(
    ("source", "n_dropped"), [(lambda: clean().convert_dtypes(), 0), (gappy, 6)]
)
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_storage_gives_the_clean_design(variant, source, n_dropped):
    data = VARIANTS[variant](source())
    built, expected = (from_formula(FORMULA, d, **OPTIONS) for d in (data, clean()))
    assert_same(built, expected)
    assert built.n_dropped == n_dropped
    new = expected.encoder.encode(VARIANTS[variant](gappy().drop(index=60)))
    assert_allclose(new.design.toarray()[:60], expected.rows.design.toarray(), atol=1e-12)
    assert_array_equal(new.complete, np.arange(65) < 60)
    assert np.isfinite(new.design.toarray()).all() and np.isfinite(new.offset).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_storage_gives_statsmodels_fit_of_the_clean_frame(variant):
    formula, family = "y ~ x * g + C(k) + flag", distreg.Poisson()
    y, exog = model_matrix(formula, clean())
    options = {role: clean()[name].to_numpy() for role, name in OPTIONS.items()}
    expected = sm.GLM(y, exog.astype(float), family, **options).fit(tol=1e-12)
    data = VARIANTS[variant](gappy())
    results = distreg.glm(formula, data, family, **OPTIONS).fit()
    pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-7, check_names=False)
    predicted = results.predict(VARIANTS[variant](gappy().drop(index=60)))
    assert_allclose(predicted, np.r_[expected.fittedvalues, np.full(5, np.nan)], rtol=1e-7)


def test_every_coefficient_name_works_in_a_constraint():
    data = clean().rename(columns={"x": "dose mg/l", "n": "âge.y"})
    data["g"] = data["g"].replace({"b": "b >= 1]", "c": "it's, 2"})
    data["day"] = pd.date_range("2020", periods=3, tz="Europe/Paris").repeat(20)
    columns = dict(data) | {"m": np.random.default_rng(0).normal(size=(60, 1, 2))}
    formula = "y ~ `dose mg/l` * g + np.log(`âge.y`) + steps(day) + m + C(k, contr.poly)"
    for name in distreg.glm(formula, columns).exog_names:
        assert distreg.glm(formula, columns, constraints=f"{name} = 2").fit().params[name] == 2


def test_float32_levels_keep_their_spelling():
    built = from_formula("y ~ C(d)", {"y": [1, 2], "d": np.array([0.1, 0.3], np.float32)})
    assert built.layout.names[1] == "C(d)[T.0.3]"
    assert_array_equal(built.encoder.encode({"d": [0.3]}).design.toarray(), [[1, 1]])


def test_awkward_column_names():
    names = ["dose mg", "a.b", "âge", "\u00b5g", "class", "C", 7]
    data = pd.DataFrame(np.arange(1.0, 25).reshape(3, 8), columns=["y", *names])
    right = (
        "log(`dose mg`) + log(a.b) + log(âge) + log(\u00b5g) + log(Q('class')) + log(C) + log(`7`)"
    )
    built = from_formula(f"y ~ 0 + {right}", data)
    assert_allclose(built.rows.design.toarray(), np.log(data[names]))
    assert_allclose(built.encoder.encode(data).design.toarray(), np.log(data[names]))
    assert list(from_formula("y ~ 0 + .", data).layout.names) == list(map(str, names))


def test_the_dot_leaves_out_weights_and_exposure():
    names = from_formula("np.log1p(y) ~ . - g", clean(), **OPTIONS).layout.names
    assert list(names) == ["Intercept", "x", "flag"]


def test_integers_do_not_overflow():
    data = {"y": [1, 2], "a": np.array([2**40, 3]), "b": np.array([100, 2], np.int8)}
    design = from_formula("y ~ 0 + a:b + I(a * a) + I(b * b)", data).rows.design
    assert_array_equal(design.toarray()[0], [2.0**80, 10_000, 100 * 2.0**40])
    assert from_formula("y ~ a", data | {"a": [2**70, 1]}).rows.design.toarray()[0, 1] == 2.0**70


def test_a_gap_does_not_change_how_other_rows_are_computed():
    data = {"y": [1, 2, 3], "b": [True, False, None], "k": [1, 0, None], "g": ["u", "v", None]}
    right = "I(b + b) + np.where(~b, 3, 4) + I(table[k]) + k.astype('category') + g.str.upper()"
    built = from_formula(f"y ~ {right}", data, context={"table": np.array([7, 8])})
    assert built.layout.names[4] == "k.astype('category')[T.1]"
    expected = [[1, 2, 4, 8, 1, 0], [1, 0, 3, 7, 0, 1]]
    assert_array_equal(built.rows.design.toarray(), expected)
    new = built.encoder.encode({name: values[:2] for name, values in data.items()})
    assert_array_equal(new.design.toarray(), expected)
    assert not built.encoder.encode({name: [None] for name in data}).complete.any()
    assert built.encoder.encode({name: [] for name in data}).design.shape == (0, 6)


def test_the_callers_data_are_neither_changed_nor_shared():
    data = clean().astype({"y": float})
    before = data.copy(deep=True)
    built = from_formula(FORMULA, data, var_weights="n")
    built.encoder.encode(data)
    pd.testing.assert_frame_equal(data, before)
    assert not np.shares_memory(built.rows.response, data["y"].to_numpy())
    with pytest.raises(DistregError, match="read-only"):
        from_formula("y ~ np.exp(m, out=m)", {"y": [1.0], "m": np.ones((1, 2))})


def test_rows_of_zero_weight_teach_nothing_and_stay():
    data = clean()
    extra = data.iloc[:4].assign(k=[40, 40, 40, 7], x=[1.0, 900, np.inf, 1], g=["new", *"aaa"])
    both = pd.concat([data.assign(w=1.0), extra.assign(w=0.0)])
    built = from_formula(FORMULA, both, var_weights="w", exposure="n")
    assert_same(built, from_formula(FORMULA, data, exposure="n"), slice(60))
    assert_array_equal(np.isnan(built.rows.offset[60:]), [True, False, True, True])
    assert np.isfinite(built.rows.design.toarray()).all()


def test_successes_and_failures():
    data = {"s": [1, 0, 0, 3], "f": [3, 0, 2, None], "g": list("abcd")}
    built = from_formula("s + f ~ g", data)
    assert (built.response_name, built.n_dropped) == ("s + f", 1)
    assert list(built.layout.names) == ["Intercept", "g[T.c]"]
    assert_array_equal(built.rows.response, [0.25, 0, 0])
    assert_array_equal(built.rows.weights, [4, 0, 2])
    assert_array_equal(from_formula("s + I(4 - s) ~ 1", data).rows.trials, 4)


@pytest.mark.parametrize(
    ("y", "categorical", "levels", "response"),
    [
        ([True, False, True], False, None, [1, 0, 1]),
        ([True, False, True], True, [False, True], [1, 0, 1]),
        ([7, 3, 5], True, [3, 5, 7], [2, 0, 1]),
        (["no", "yes", "no"], False, ["no", "yes"], [0, 1, 0]),
        (pd.Categorical(list("aba"), list("cba")), False, ["b", "a"], [1, 0, 1]),
    ],
)
def test_kinds_of_response(y, categorical, levels, response):
    built = from_formula("y ~ 1", {"y": y}, categorical_response=categorical)
    assert levels == (None if built.response_levels is None else list(built.response_levels))
    assert_array_equal(built.rows.response, response)


SMALL = {"y": [1.0, 2, 3], "dose": [1.0, 2, 4], "g": ["a", "b", "a"]}


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("y ~ dosee", {}, {}, "no column 'dosee'. Did you mean 'dose'"),
        ("y ~ np.log(Dose)", {}, {}, "'Dose'.*Did you mean 'dose'"),
        ("y ~ centre(dose)", {}, {}, "no function 'centre'.*Did you mean 'center'"),
        ("y ~ g", {}, {"offset": "dos"}, "Did you mean 'dose'"),
        ("y ~ dose +* g", {}, {}, "cannot be read"),
        ("y ~ (dose", {}, {}, "cannot be read"),
        ("dose + g", {}, {}, "needs a response"),
        ("y ~ dose + (1 | g)", {}, {}, "no random effects"),
        ("y - dose ~ g", {}, {}, r"arithmetic inside I\("),
        ("y ~ offset(dose)", {}, {}, "Pass offset="),
        ("y ~ m", {"m": np.ones((3, 1, 2, 2))}, {}, r"shape \(3, 1, 2, 2\)"),
        ("y ~ bs(m)", {"m": np.ones((3, 2))}, {}, "takes one column"),
        ("y ~ m", {"m": iter([1, 2, 3])}, {}, "must be an array"),
        ("y ~ steps(t)", {"t": [pd.Timestamp(0), pd.Timestamp(0, tz="UTC"), None]}, {}, "mixes"),
        ("y ~ 0", {}, {}, "no coefficient"),
        ("y ~ dose", {"dose": [1, np.inf, 2]}, {}, "'dose' is infinite in row 1"),
        ("y ~ center(dose)", {"dose": [1, np.inf, 2]}, {}, "infinite in row 1"),
        ("y ~ np.log(dose - 1)", {}, {}, r"'np.log\(dose - 1\)' is infinite in row 0"),
        ("y ~ dose", {"y": [1, 2, -np.inf]}, {}, "'y' is infinite in row 2"),
        ("y ~ dose", {}, {"offset": [0, np.inf, 0]}, "'offset' is infinite"),
        ("y ~ dose", {}, {"freq_weights": [1, -1, -1]}, "freq_weights is negative in 2 rows"),
        ("y ~ dose", {}, {"var_weights": [1, 1]}, "'var_weights' has 2 rows, but the data have 3"),
        ("y ~ dose", {}, {"var_weights": "g"}, "must hold numbers.*'a'"),
        ("y ~ dose", {}, {"exposure": [1, 0, 1]}, "exposure is zero or negative in row 1"),
        ("y ~ dose", {}, {"var_weights": [0, 0, 0]}, "No rows are left.*zero weight"),
        ("y ~ dose", {"dose": [None] * 3}, {}, "No rows are left.*'dose' lacks 3"),
        ("y ~ scale(dose)", {"dose": [None] * 3}, {}, "No rows are left"),
        ("y ~ dose", {"y": [], "dose": []}, {}, "no rows"),
        ("y ~ dose", {"dose": [1, None, 2]}, {"missing": "raise"}, "'dose' is missing in row 1"),
        ("y ~ dose", {}, {"missing": "none"}, "'drop' or 'raise'"),
        ("y + dose ~ g", {"dose": [1, -1, 2]}, {}, "negative count in row 1"),
        ("y + dose + I(2 * y) ~ g", {}, {}, "3 columns"),
        ("y ~ Intercept", {"Intercept": [1, 2, 3]}, {}, "named 'Intercept'.*Rename"),
        ("y ~ dose", {"dose": ["1,5", "2,5", "3"]}, {}, r"'dose'.*'1,5'.*C\(dose\)"),
        ("y ~ dose", {"dose": ["900", "1,200", "3"]}, {}, r"'dose'.*'1,200'.*C\(dose\)"),
        ("y ~ dose", {"dose": [1.5, "n/a", 3]}, {}, r"'dose'.*'n/a'.*C\(dose\)"),
        ("y ~ dose", {"dose": ["1", "2", "2"]}, {}, r"'dose'.*'1'.*C\(dose\)"),
        ("y ~ I(dose * 2)", {"dose": ["1", "2", "2"]}, {}, "dose.*looks like numbers"),
        ("y ~ np.log(dose)", {"dose": ["1", "n/a", "2"]}, {}, "'dose'.*'n/a'"),
        ("y ~ bs(dose, df=3)", {"dose": ["1", "n/a", "2"]}, {}, "'dose'.*'n/a'"),
        ("y ~ dose", {"y": ["1", "n/a", "2"]}, {}, "'y'.*'n/a'"),
        ("y ~ t", {"t": pd.date_range("2020", periods=3)}, {}, r"holds times.*steps\(t\)"),
        ("y ~ C(g, levels=['a'])", {}, {}, "'b', which is not among its declared levels"),
        ("y ~ C(g, Treatment('B'))", {}, {}, "no row has the level 'B'. Did you mean 'b'"),
        ("y ~ scale(dose)", {"dose": [0.1] * 3}, {}, "constant"),
        ("y ~ poly(dose, 3)", {}, {}, "needs 4 distinct values"),
        ("y ~ bs(dose, df=2)", {}, {}, "df must be at least 3"),
        ("y ~ dose", {"dose": np.array([1j, 2, 3])}, {}, "complex"),
    ],
)
def test_bad_input_is_named(formula, changes, options, message):
    with pytest.raises(DistregError, match=message):
        from_formula(formula, SMALL | changes, **options)


def test_rows_that_may_not_match_are_refused():
    data = pd.DataFrame(SMALL)
    with pytest.raises(DistregError, match="index of 'offset' differs"):
        from_formula("y ~ g", data, offset=data["dose"].sort_values(ascending=False))
    with pytest.raises(DistregError, match="several columns named 'y'"):
        from_formula("y ~ 1", data.set_axis(["y", "y", "g"], axis=1))
    with pytest.raises(DistregError, match="Name the column itself"):
        from_formula("y ~ np.log(df.dose)", data, context={"df": data})


def test_c_says_that_text_is_a_factor():
    names = from_formula("y ~ C(dose)", SMALL | {"dose": ["1,5", "2,5", "1,5"]}).layout.names
    assert list(names) == ["Intercept", "C(dose)[T.2,5]"]


@pytest.mark.parametrize("twin", ["A", "a "])
def test_near_twin_levels_warn(twin):
    with pytest.warns(DistregWarning, match="differ only by case or surrounding spaces"):
        from_formula("y ~ g", SMALL | {"g": ["a", "b", twin]})


def test_gaps_in_computed_terms():
    data = {"y": [1.0, 2, 3, 4], "x": [-1.0, np.nan, 4, 9]}
    assert list(from_formula("y ~ I(x > 0)", data).rows.index) == [0, 2, 3]
    assert list(from_formula("y ~ x.fillna(0)", data).rows.index) == [0, 1, 2, 3]
    assert_array_equal(from_formula("y ~ 0 + lag(x)", data).rows.design.toarray(), [[-1], [4]])
    with pytest.warns(DistregWarning, match=r"np.sqrt\(x\) is NaN in 1 "):
        built = from_formula("y ~ 0 + np.sqrt(x) + center(x)", data)
    assert_array_equal(built.rows.design.toarray(), [[2, -2.5], [3, 2.5]])


def test_an_unseen_level_is_named():
    encoder = from_formula("y ~ g + C(dose)", SMALL).encoder
    with pytest.raises(DistregError, match=r"g has the level 'B'.*Did you mean 'b'"):
        encoder.encode({"g": ["a", "B"], "dose": 1})
    with pytest.raises(DistregError, match=r"level '1'.*convert"):
        encoder.encode({"g": "a", "dose": "1"})
    with pytest.raises(DistregError, match="no column 'dose'"):
        encoder.encode({"g": "a"})


def test_plain_integers_are_levels_of_a_fitted_categorical():
    encoder = from_formula("y ~ k", {"y": [1, 2, 3], "k": pd.Categorical([1, 5, 9])}).encoder
    for new in ([9, 5], [9.0, 5.0], pd.Categorical([9, 5], [9, 5, 77])):
        assert_array_equal(encoder.encode({"k": new}).design.toarray(), [[1, 0, 1], [1, 1, 0]])


def test_new_rows_bring_their_own_offset():
    encoder = from_formula("y ~ g", SMALL, exposure="dose", offset=[1, 2, 3]).encoder
    new = encoder.encode({"g": ["a", "b"], "dose": [np.e, None]}, offset=[2, 2])
    assert_allclose(new.offset[new.complete], [3])
    assert_allclose(encoder.encode({"g": "a"}, offset=1, exposure=1).offset, [1])
    with pytest.raises(DistregError, match=r"fitted with an offset.*Pass offset="):
        encoder.encode(SMALL)
    with pytest.raises(DistregError, match="Pass exposure=, or include the column 'dose'"):
        encoder.encode({"g": "a"}, offset=0)
    with pytest.raises(DistregError, match="exposure is zero or negative"):
        encoder.encode({"g": "a", "dose": 0}, offset=0)


def test_a_spline_outside_its_range():
    def encode(option, dose):
        encoder = from_formula(f"y ~ 0 + bs(dose, df=1, degree=1{option})", SMALL).encoder
        return encoder.encode({"dose": dose})

    with pytest.warns(DistregWarning, match="outside its range of 1 to 4 in 2 of 3 rows"):
        assert_allclose(encode("", [0, 2.5, 7]).design.toarray().ravel(), [0, 0.5, 1])
    for rule, expected in {"clip": 1, "extend": 2, "zero": 0}.items():
        assert_allclose(encode(f", extrapolation='{rule}'", 7).design.toarray(), expected)
    assert not encode(", extrapolation='na'", 7).complete.any()
    with pytest.raises(DistregError, match="outside its range"):
        encode(", extrapolation='raise'", 7)


def test_the_callers_variables_are_captured():
    knots = [2.0]
    context = {"knots": knots, "z": np.array([5.0, 6, 8]), "C": 3, "dose": "unrelated"}
    built = from_formula(
        "y ~ bs(dose, knots=knots) + I(z * knots[-1]) + C(g)", SMALL, context=context
    )
    knots.append(3.0)
    new = built.encoder.encode(SMALL | {"z": [5, 6, 8]})
    assert_array_equal(new.design.toarray(), built.rows.design.toarray())
    with pytest.raises(DistregError, match="no column 'z'"):
        built.encoder.encode(SMALL)


def test_a_term_that_pools_rows_warns_on_new_data():
    encoder = from_formula("y ~ I(dose - dose.mean()) + dose.clip(2)", SMALL).encoder
    with pytest.warns(DistregWarning, match="depends on all the rows") as caught:
        encoder.encode({"dose": [1.0]})
    assert len(caught) == 1


def test_a_users_stateful_transform_remembers():
    @stateful_transform
    def above_least(x, _state=None):
        return x - _state.setdefault("least", x.min())

    built = from_formula("y ~ 0 + above_least(dose)", SMALL, context={"above_least": above_least})
    assert_array_equal(built.encoder.encode({"dose": [9.0]}).design.toarray(), [[8]])
