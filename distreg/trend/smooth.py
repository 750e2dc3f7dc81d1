"""A trend as a smooth monotone curve, in place of steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distreg.constraints.chain import chain_set
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.constraints.shapes import Shape
from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.smooths import Smooth
from distreg.design.formulas.values import SmoothColumns
from distreg.design.layout import Layout, Term
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import BlockDesign, SparseDesign
from distreg.fitting.geometry import place
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit, estimate
from distreg.trend.findings import Findings
from distreg.trend.fit import TrendFit
from distreg.trend.growth import rate_ratios
from distreg.trend.steps import order_of


def _curve_in(layout: Layout, encoder: Encoder | None) -> tuple[Term, Smooth]:
    assert isinstance(encoder, FormulaEncoder)
    coder = next(each for each in encoder.coders.values() if isinstance(each, SmoothColumns))
    return next(term for term in layout.terms if term.kind == "smooth"), coder.smooth


@dataclass(frozen=True, eq=False, repr=False)
class MonotoneCurve(Shape):
    """The one smooth of a model is monotone, whatever else depends on the time."""

    increasing: bool
    _orders = True

    def _bind_in(self, layout: Layout, encoder: Encoder | None) -> tuple[Selection, Set]:
        term, smooth = _curve_in(layout, encoder)
        region = chain_set(sparse.csr_array(smooth.controls), 1.0 if self.increasing else -1.0)
        return Selection(layout, term.columns), region

    def _build(self, selection: Selection) -> Set:
        raise NotImplementedError


def fit_curve(steps: TrendFit, specification: Specification) -> tuple[Fit, Findings]:
    """Fit the model that has a smooth in place of the `steps`, from which the rest is kept.

    The dispersion is that of a long mean, so that the weight and the band allow for dependence.
    """
    order = MonotoneCurve(order_of(steps.specification).increasing)
    likelihood = steps.specification.likelihood.held()
    scale = steps.noise.long_run(steps.factor.n_levels)
    specification = replace(specification, likelihood=likelihood, constraints=(order,))
    fit = estimate(specification, Options(scale=scale if scale > 0 else None))
    layout, mean_model, sample = specification.layout, steps.factor.mean_model, steps.factor.sample
    term, smooth = _curve_in(layout, specification.dataset.encoder)
    average = specification.dataset.rows.in_memory("A trend").counted.design.rmatvec(sample.repeats)
    average = np.where(layout.in_smooths, 0.0, average / sample.repeats.sum())
    basis = smooth.basis(steps.timeline.places[:, None])
    coding = sparse.vstack([place(smooth.controls, term.columns, layout.size), average[None]])
    rows = BlockDesign([SparseDesign(basis), DenseDesign(np.ones((basis.shape[0], 1)))], coding)
    eta = np.clip(rows.matvec(fit.params), *mean_model.domain)
    # The order holds to rounding, which must not show as a turn.
    eta = (np.maximum if order.increasing else np.minimum).accumulate(eta)
    variances = np.nan if fit.covariance is None else fit.covariance.of_rows(rows)
    names = steps.specification.layout.names_of(steps.findings.drifting)
    means, noise = mean_model.mean(eta), steps.noise
    ratios = rate_ratios(mean_model, means, steps.plateaus.adjusted[1])
    return fit, replace(
        steps.findings,
        starts=np.arange(len(eta)),
        means=means,
        variances=variances * mean_model.information(eta) * noise.factors(ratios),
        rate_shares=noise.rate_shares(ratios),
        drifting=layout.names.get_indexer(names),
        smooth=True,
    )
