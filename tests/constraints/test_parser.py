"""Constraint strings give the right rows or a DistregError, and are never evaluated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import distreg
from distreg.constraints.parser import MAX_DEPTH, MAX_LENGTH, parse

NAMES = [
    "x",
    "x1",
    "x12",
    "C(g)[T.a <= b]",
    "I(x - 2)",
    "x:x1",
    "âge moyen",
    "a.b",
    "2nd",
    "m[3,5]",
]
VALUES = np.sqrt(np.arange(2.0, 2 + len(NAMES)))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

# Each strategy gives text, and its value at VALUES worked out without the parser.
numbers = st.sampled_from(["2", "0.5", ".25", "3.", "1e-3", "2E+2"]).map(
    lambda text: (text, float(text))
)
names = st.sampled_from(range(len(NAMES))).flatmap(
    lambda at: st.sampled_from([(NAMES[at], VALUES[at]), (f"`{NAMES[at]}`", VALUES[at])])
)
spaces = st.sampled_from(["", " ", "  \t"])


def combine(parts):
    return st.one_of(
        st.builds(
            lambda a, b, gap: (f"{a[0]}{gap}+{gap}{b[0]}", a[1] + b[1]), parts, parts, spaces
        ),
        st.builds(
            lambda a, b, gap: (f"{a[0]}{gap}-{gap}({b[0]})", a[1] - b[1]), parts, parts, spaces
        ),
        st.builds(lambda k, a: (f"{k[0]}*({a[0]})", k[1] * a[1]), numbers, parts),
        st.builds(lambda k, a: (f"-({a[0]}) / {k[0]}", -a[1] / k[1]), numbers, parts),
    )


sums = st.recursive(numbers | names, combine, max_leaves=8)


@seeded
@given(st.lists(sums, min_size=2, max_size=4), st.data())
def test_rows_have_the_value_of_the_text(sides, data):
    signs = [data.draw(st.sampled_from(["<=", ">=", "=", "=="])) for _ in sides[1:]]
    text = sides[0][0] + "".join(
        f" {sign} {side[0]}" for sign, side in zip(signs, sides[1:], strict=True)
    )
    try:
        parsed = parse(text, NAMES)
    except distreg.DistregError as error:
        assert "involves no coefficient" in str(error)
        return
    assert np.isfinite(parsed.lower).tolist() == [sign != "<=" for sign in signs]
    assert np.isfinite(parsed.upper).tolist() == [sign != ">=" for sign in signs]
    bound = np.where(np.isfinite(parsed.lower), parsed.lower, parsed.upper)
    expected = -np.diff([side[1] for side in sides])
    assert_allclose(parsed.rows @ VALUES[parsed.columns] - bound, expected, rtol=1e-9, atol=1e-6)


pieces = st.sampled_from([*NAMES, *"+-*/()[]<>=`,.e019 ", "<=", ">=", "1e999", "\n", "\u0663"])


@seeded
@given(st.text(max_size=30) | st.lists(pieces, max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        parsed = parse(text, NAMES)
    except distreg.DistregError as error:
        assert "^" in str(error)
    else:
        assert np.isfinite(parsed.rows).all()
        assert parsed.rows.any(axis=1).all()


@pytest.mark.parametrize(
    ("text", "rows", "lower", "upper"),
    [
        ("x = -1", [[1]], [-1], [-1]),
        ("x <= -1e-3", [[1]], [-np.inf], [-1e-3]),
        ("x = x1 = 1", [[1, -1], [0, 1]], [0, 1], [0, 1]),
        ("x \u2265 \u22122, x1*3 <= 1/4", [[1, 0], [0, 3]], [-2, -np.inf], [np.inf, 0.25]),
        ("I(x-2) >= 0", [[1]], [0], [np.inf]),
    ],
)
def test_examples(text, rows, lower, upper):
    parsed = parse(text, NAMES)
    assert [parsed.rows.tolist(), parsed.lower.tolist(), parsed.upper.tolist()] == [
        rows,
        lower,
        upper,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x > 0", "Write >= instead"),
        ("x * x1 <= 1", "linear"),
        ("1 / x <= 1", "linear"),
        ("x ** 2 <= 1", "expected a coefficient"),
        ("2x <= 1", "2\\*x"),
        ("x / 0 <= 1", "divides by zero"),
        ("x <= 1,200", "expected <="),
        ("x <= 1e999", "too large"),
        ("x != 1", "no meaning"),
        ("x", "expected <="),
        ("(x <= 1", "closing bracket"),
        ("x123 <= 1", "no coefficient 'x123'"),
        ("(" * 5000 + "x", f"at most {MAX_DEPTH} deep"),
        ("-" * 5000 + "x >= 0", f"at most {MAX_DEPTH} deep"),
        ("x + " * MAX_LENGTH, f"at most {MAX_LENGTH:,} characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(distreg.DistregError, match=message):
        parse(text, NAMES)


def test_nothing_is_evaluated(tmp_path):
    marker = tmp_path / "marker"
    with pytest.raises(distreg.DistregError):
        parse(f"x >= len(open({str(marker)!r}, 'w').name)", NAMES)
    assert not marker.exists()


def test_every_printed_name_works_in_a_string():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {name: rng.normal(size=200) for name in ["y", "my var", "a.b", "größe", "2019", "t"]}
    )
    data["g"] = rng.choice(["<5", "a = b", "it's (odd", "x, y", "-1", "tab\there"], 200)
    data["day"] = pd.to_datetime("2024-01-01") + pd.to_timedelta(rng.integers(3, size=200), "D")
    formula = "y ~ `my var` * `a.b` + größe + `2019` + g + bs(t, df=4) + steps(day) + I(größe**2)"
    results = distreg.glm(formula, data).fit()
    printed = [row[0].data for row in results.summary().tables[1][1:]]
    assert len(printed) == len(results.params)
    for position, name in enumerate(printed):
        fixed = distreg.glm(formula, data, constraints=f"{name} = 0.25").fit()
        assert fixed.params.iloc[position] == 0.25, name


def test_a_name_that_looks_like_a_number_is_never_guessed():
    names = ["const", "0", "1"]
    assert parse("1 >= 0.5", names).columns.tolist() == [2]
    assert parse("`1` >= 0", names).rows.tolist() == [[1]]
    assert parse("const >= 0e0", names).columns.tolist() == [0]
    for text in ("1 >= 0", "const >= 1"):
        with pytest.raises(distreg.DistregError, match="both a number and a coefficient"):
            parse(text, names)
