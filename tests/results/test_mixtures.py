"""Random mixtures of features; examples/mixture_simulation.py draws many more."""

import warnings
from dataclasses import replace

import mixture_table as table
import mixtures
import pytest

import distreg


@pytest.mark.parametrize("seed", range(40))
def test_a_random_model(seed):
    verdict = mixtures.judge(seed)
    assert not verdict.faults, verdict.drawn
    assert verdict.outcomes["answer"] == "given"


def test_every_constraint_and_family_is_drawn():
    case = mixtures.Case(None, set(), None)
    case = replace(case, constraints=[row.value for row in table.CONSTRAINTS.values()])
    drawn = {type(each) for each in [*case.sets(), *(r.value[0] for r in table.FAMILIES.values())]}
    public = [each for each in map(vars(distreg).get, distreg.__all__) if isinstance(each, type)]
    kinds = {each for each in public if issubclass(each, distreg.Constraint)}
    kinds |= {each for each in public if each.__module__ == distreg.Poisson.__module__}
    assert kinds - drawn == {distreg.Constraint}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda case: replace(case, data=case.data.iloc[1:]), "means"),
        (lambda case: replace(case, formula="y ~ nothing"), "first given, then refused"),
        (lambda case: case.data.nothing, "AttributeError"),
        (lambda case: warnings.warn("overflow", RuntimeWarning, 1), "overflow"),
    ],
)
def test_a_planted_fault_is_found(fault, words, monkeypatch):
    monkeypatch.setattr(mixtures, "CHANGES", {"fault": table.Row(lambda case, *_: fault(case))})
    monkeypatch.setattr(table, "CURVES", {"none": table.CURVES["none"]})
    assert words in " ".join(mixtures.judge(0).faults)
