"""Decide what must be said of a fit: whether it failed, what to warn of, and how to read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distreg.constraints.chosen import Chosen
from distreg.design.layout import Layout, Term
from distreg.fitting.optimum import Optimum
from distreg.fitting.specification import Specification
from distreg.inference.incidental import WARNED_TRIALS, incidental_levels
from distreg.inference.notes import (
    AbsorbedColumns,
    AbsorbedCurve,
    CentredGroups,
    Collinearity,
    IncidentalLevels,
    MeansOnBoundary,
    Note,
    Obstacle,
    ParameterUnsettled,
    PowerAtEnd,
    Remark,
    Separation,
    Smoothed,
    Unconverged,
    WithinOneCluster,
)
from distreg.inference.optimality import gap_of, search_notes
from distreg.inference.sampling import Sampling
from distreg.inference.sandwich import in_one_cluster
from distreg.inference.size_warnings import size_warnings
from distreg.likelihood.parameter import is_at_end
from distreg.linalg.crossed import Crossed
from distreg.solvers.problem import Problem

MOST_FOR_CLR = 1000


def count_inequalities(problem: Problem) -> int:
    """Count the linear conditions that have a bound on either side."""
    sets = (each.region.plain.polyhedron for each in problem.penalties)
    return sum(each.n_inequalities for each in sets if each is not None)


def was_chosen(specification: Specification) -> bool:
    """Tell whether a search on other rows chose some constraint of a model."""
    return any(isinstance(each, Chosen) for each in specification.constraints)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The notes on an `optimum`, whose `sampling` tells which coefficients are determined."""

    optimum: Optimum
    sampling: Sampling

    @cached_property
    def _n_perfect(self) -> int:
        """The number of separated rows, less those that are still left several classes."""
        loss, n_separated = self.optimum.problem.loss, self.sampling.identification.n_separated
        narrowed = n_separated and loss.likelihood.n_predictors > 1
        return loss.n_certain(self.optimum.params)[0] if narrowed else n_separated

    @cached_property
    def _incidental(self) -> IncidentalLevels | None:
        return incidental_levels(self.optimum)

    @cached_property
    def failure(self) -> Note | None:
        """Why the fit did not converge; None if it did."""
        optimum = self.optimum
        if self._n_perfect == optimum.specification.totals.n_rows:
            return Remark.COMPLETE_SEPARATION
        if not optimum.solution.converged:
            return Unconverged(optimum.solution.advice, optimum.options.settings.method != "auto")
        if optimum.unsettled:
            return ParameterUnsettled(optimum.unsettled)
        if optimum.smoothing and not optimum.smoothing.settled:
            return Remark.WEIGHTS_UNSETTLED
        return None

    @cached_property
    def obstacle(self) -> Note | None:
        """What rules out a normal model, of all that can be seen without building one."""
        optimum, problem = self.optimum, self.optimum.problem
        if optimum.options.ridge:
            return Obstacle.RIDGE
        if not all(each.hard for each in problem.penalties):
            return Obstacle.FINITE_V
        if not problem.convex:
            return Obstacle.NOT_CONVEX
        if any(each.region.plain.polyhedron is None for each in problem.penalties):
            return Obstacle.NOT_LINEAR
        if not optimum.solution.converged:
            return Obstacle.NOT_CONVERGED
        if max(len(optimum.params), count_inequalities(problem)) > MOST_FOR_CLR:
            return Obstacle.TOO_LARGE
        return None

    @cached_property
    def cautions(self) -> Sequence[Note]:
        """The notes on coefficients that are not determined, or could not be."""
        layout, found = self.optimum.specification.layout, self.sampling.identification
        cautions = size_warnings(self.optimum.problem, self.optimum.params)
        if found.diverging.any():
            n_narrowed = found.n_separated - self._n_perfect
            cautions.append(Separation(layout, found.diverging, self._n_perfect, n_narrowed))
        if self._incidental and self._incidental.trials <= WARNED_TRIALS:
            cautions.append(self._incidental)
        aliased, explained = found.aliased.copy(), np.zeros_like(found.aliased)
        if aliased.any() and self.optimum.specification.dataset.encoder.absorbed:
            explained = self.optimum.geometry.squared_lengths() == 0
        for curve in layout.curves:
            if (aliased & explained)[curve.columns].any():
                cautions.append(AbsorbedCurve(curve.name, bool(explained[curve.columns].all())))
                aliased[curve.columns] &= ~explained[curve.columns]
        explained &= aliased
        for kind, marks in (AbsorbedColumns, explained), (Collinearity, aliased & ~explained):
            if marks.any():
                cautions.append(kind(layout, marks))
        return cautions

    @cached_property
    def notes(self) -> Sequence[Note]:
        """The notes on how the optimum is to be read."""
        optimum, specification = self.optimum, self.optimum.specification
        gap = gap_of(optimum.problem, optimum.solution) if self.failure is None else np.nan
        notes = search_notes(optimum.problem, gap)
        if was_chosen(specification):
            notes.append(Remark.CHOSEN_ON_OTHER_ROWS)
        domains = optimum.geometry.faces[sum(each.v > 0 for each in optimum.penalties) :]
        if any(face.active for _, face in domains):
            notes.append(Remark.DOMAIN_EDGE)
        if n_rows := optimum.geometry.boundary[0]:
            notes.append(MeansOnBoundary(n_rows))
        if specification.dataset.encoder.absorbed:
            factors = specification.dataset.rows.in_memory("Absorbing factors").counted.absorbed
            if not Crossed.of(factors).rank_is_exact:
                notes.append(Remark.OVERLAPS_UNCOUNTED)
        if terms := self._terms_in_one_cluster():
            notes.append(WithinOneCluster(terms))
        if self._incidental and self._incidental.trials > WARNED_TRIALS:
            notes.append(self._incidental)
        notes += _smoothing_notes(specification.layout)
        if is_at_end(specification.likelihood):
            value = specification.likelihood.parameter
            notes.append(PowerAtEnd(value) if value else Remark.NO_OVERDISPERSION)
        mean_model = specification.likelihood.mean_model
        ordered = any(each._orders for each in specification.constraints)
        if ordered and mean_model and not mean_model.increasing:
            notes.append(Remark.DECREASING_LINK)
        return notes

    def _terms_in_one_cluster(self) -> tuple[Term, ...]:
        """Give the terms with a column whose score the fit makes zero in every cluster."""
        layout, options = self.optimum.specification.layout, self.optimum.options
        if options.cov_type != "cluster":
            return ()
        design = self.optimum.problem.loss.rows.in_memory("Correlated errors").counted.design
        marks = np.any([in_one_cluster(design, way) for way in options.cov_kwds["groups"]], axis=0)
        found = self.sampling.identification
        estimated = ~(found.aliased | found.diverging | self.sampling.held)
        # The predictors come first, once for each class.
        shape = max(len(layout.labels), 1), len(marks)
        marks &= np.resize(estimated, shape).any(axis=0)
        return tuple(term for term in layout.predictors.terms if marks[term.columns].any())


def _smoothing_notes(layout: Layout) -> Iterator[Note]:
    if not layout.curves:
        return
    yield Smoothed(by_reml=any(np.isnan(curve.weights).any() for curve in layout.curves))
    plain = {name for term in layout.terms if term.kind != "smooth" for name in term.variables}
    for term in layout.terms:
        if len(term.curves) > 1 and term.variables[-1] not in plain and "by=" in term.name:
            yield CentredGroups(term)
