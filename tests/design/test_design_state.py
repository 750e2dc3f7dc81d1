"""Encoders and layouts survive as JSON and plain arrays."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from distreg.design.build import from_arrays, from_formula
from distreg.design.encoders.state import encoder_from_state, layout_from_state, layout_to_state
from distreg.errors import DistregError

N = 80


def dump(state):
    def array(value):
        assert isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        return {"array": value.tobytes().hex(), "dtype": value.dtype.str, "shape": value.shape}

    return json.dumps(state, default=array, allow_nan=False)


def parse(text):
    def array(item):
        if "array" not in item:
            return item
        return np.frombuffer(bytes.fromhex(item["array"]), item["dtype"]).reshape(item["shape"])

    return json.loads(text, object_hook=array)


def data():
    rng = np.random.default_rng(0)
    k = rng.integers(0, 4, N)
    days = pd.Timestamp("2021-03-26") + pd.to_timedelta(k, "D")
    return {
        "y": rng.normal(size=N),
        "x": rng.normal(size=N),
        "pop": rng.uniform(1, 2, N),
        "k": k,
        "dose": k / 10,
        "flag": k > 1,
        "g": np.array(["a", "b c", "é", "d"])[k],
        "day": days,
        "zoned": days.tz_localize("Europe/Paris"),
        "fixed": days.tz_localize("+05:30"),
        "quarter": pd.period_range("2020Q1", periods=4, freq="Q")[k],
        "wait": pd.to_timedelta(k, "h"),
        "band": pd.cut(k, [-np.inf, 0, 2, np.inf]),
        "text": np.array(["01/02/2020", "02/02/2020", "13/02/2020", "01/03/2020"])[k],
        "eeg": rng.normal(size=(N, 2, 3)),
    }


RIGHT_SIDES = [
    "C(k) + C(dose) + C(flag) + g + band",
    "C(day) + C(zoned) + C(fixed) + C(quarter) + C(wait)",
    "steps(k) + steps(day) + steps(zoned) + steps(quarter) + steps(text)",
    "C(g, contr.sum):x + C(k, contr.poly) + C(dose, Treatment(0.2)) + C(band, contr.helmert)",
    "bs(x, df=5) + cr(x, df=3, constraints='center') + cc(pop, df=3) + poly(x, 3)",
    "center(x) + scale(pop) + eeg",
    "bs(x, knots=knots) + I(numpy.sin(x) * rate) + C(g, levels=order) + root(pop)",
    "g.map(scores) + I(day > start) + I(table[k])",
]
CONTEXT = {
    "knots": np.array([-0.5, 0.5]),
    "numpy": np,
    "rate": np.float64(2),
    "order": ["é", "d", "a", "b c"],
    "root": np.sqrt,
    "scores": pd.Series({"a": 1.0, "b c": 2.0, "é": 0.5, "d": 9.0}),
    "start": pd.Timestamp("2021-03-27"),
    "table": np.array([3.0, 1, 4, 1]),
    "unused": np.arange(1000),
}


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_state_and_pickle_encode_identically(right):
    built = from_formula(f"y ~ {right}", data(), exposure="pop", context=CONTEXT)
    saved = encoder_from_state(parse(dump(built.encoder.to_state())))
    new = {name: values[:9] for name, values in data().items()}
    for encoder in (saved, pickle.loads(pickle.dumps(built.encoder))):
        rows = encoder.encode(new)
        assert_array_equal(rows.design.toarray(), built.rows.design.toarray()[:9])
        assert_array_equal(rows.offset, built.rows.offset[:9])

    layout = layout_from_state(parse(dump(layout_to_state(built.layout))))
    pd.testing.assert_index_equal(layout.names, built.layout.names)
    for copy, term in zip(layout.terms, built.layout.terms, strict=True):
        assert vars(copy) | {"effects": None} == vars(term) | {"effects": None}
        if term.effects:
            pd.testing.assert_index_equal(copy.effects.labels, term.effects.labels, exact="equiv")
            assert_array_equal(copy.effects.matrix.toarray(), term.effects.matrix.toarray())
            assert_array_equal(copy.effects.positions, term.effects.positions)


def test_a_users_function_is_asked_for_again():
    def double(x):
        return 2 * x

    built = from_formula("half(y) ~ double(x)", data(), context={"double": double, "half": double})
    state = parse(dump(built.encoder.to_state()))
    with pytest.raises(DistregError, match=r"context=\{'double': double\}"):
        encoder_from_state(state)
    rows = encoder_from_state(state, {"double": double}).encode({"x": [4.0]})
    assert_array_equal(rows.design.toarray(), [[1, 8]])


def test_no_rows_and_no_unused_variables_are_kept():
    def size(n):
        x = np.linspace(0, 1, n)
        context = {"z": x**2, "unused": x}
        built = from_formula("y ~ bs(x, df=4) + center(z)", {"y": x, "x": x}, context=context)
        return max(len(dump(built.encoder.to_state())), len(pickle.dumps(built.encoder)))

    assert size(20_000) < size(20) + 50


def test_array_encoder_state():
    frame = pd.DataFrame({"a": [1.0, 2, 4], "b": [0.0, 1, 0]})
    state = parse(dump(from_arrays([1, 2, 3], frame, offset="b").encoder.to_state()))
    rows = encoder_from_state(state).encode(frame[["b", "a"]])
    assert_array_equal(rows.design.toarray(), frame)
    assert_array_equal(rows.offset, frame["b"])


def test_a_damaged_state_is_a_clear_error():
    with pytest.raises(DistregError, match="cannot be read"):
        layout_from_state({"type": "Popen", "args": "ls"})
