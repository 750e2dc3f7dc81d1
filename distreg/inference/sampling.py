"""How the estimates of one fit vary with the data. Each part is computed when first needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from distreg.arrays import Mask
from distreg.design.layout import Curve
from distreg.fitting.geometry import Geometry
from distreg.fitting.optimum import Optimum
from distreg.inference import statistics as measures
from distreg.inference.absorbed_covariance import sensitivity_for
from distreg.inference.covariance import Covariance
from distreg.inference.curve_tests import CurveTests, Verdict
from distreg.inference.identification import Identification, identify
from distreg.inference.normal_model import NormalModel, normal_model
from distreg.inference.sandwich import LEVERAGE_POWERS, Leverages
from distreg.inference.sensitivity import Sensitivity
from distreg.inference.smooths import Smoother, dependence, effective_df, tempered


@dataclass(frozen=True, eq=False)
class Sampling:
    """The identification, degrees of freedom, covariance and tests of an `optimum`."""

    optimum: Optimum

    @cached_property
    def shapes(self) -> list[int]:
        """The positions, among the constraints that are imposed, of the shapes on smooths."""
        specification = self.optimum.specification
        in_smooths = specification.layout.in_smooths
        pairs = zip(specification.constraints, self.optimum.penalties, strict=True)
        imposed = enumerate(pair for pair in pairs if pair[1].v)
        return [at for at, (each, own) in imposed if each._shapes and in_smooths[own.columns].any()]

    @cached_property
    def smoother(self) -> Smoother | None:
        """The fit with its curves' shapes let go, since errors take no flat stretch as known."""
        if self.optimum.smoothing is None:
            return None
        plain = self.optimum.specification.loss(self.optimum.options.ridge)
        return Smoother.of(self.optimum.geometry, self.optimum.smoothing, plain, self.shapes)

    @property
    def error_geometry(self) -> Geometry:
        """The geometry in which errors are measured."""
        return self.smoother.geometry if self.smoother else self.optimum.geometry

    @cached_property
    def identification(self) -> Identification:
        """Which coefficients are not determined."""
        return identify(self.optimum.geometry)

    @cached_property
    def held(self) -> Mask:
        """Marks the coefficients that the active constraints fix."""
        return self.error_geometry.held

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """How the fit responds to the data, which gives the effective numbers of parameters."""
        return self._sensitivity_at(self.optimum.geometry, self.identification)

    @cached_property
    def error_sensitivity(self) -> Sensitivity:
        """How the fit in the `error_geometry` responds to the data, which gives the errors."""
        if self.smoother is None:
            return self.sensitivity
        found = self._sensitivity_at(self.error_geometry, identify(self.error_geometry))
        return replace(found, given_leverages=self._own_leverages)

    def _sensitivity_at(self, geometry: Geometry, identification: Identification) -> Sensitivity:
        options = self.optimum.options
        return sensitivity_for(geometry, identification, options.cov_type, options.cov_kwds)

    @cached_property
    def deviance(self) -> float:
        """Twice the weighted sum of divergences."""
        return measures.deviance(self.optimum.problem.loss, self.optimum.params)

    @cached_property
    def statistics(self) -> measures.Statistics:
        """Degrees of freedom, dispersion and log-likelihood."""
        n_absorbed = self.optimum.problem.loss.likelihood.n_absorbed
        scale = self.optimum.options.scale
        n_effective, n_idle = self.sensitivity.n_effective + n_absorbed, self.sensitivity.n_idle
        return measures.statistics(
            self.optimum.problem.loss,
            self.optimum.params,
            self.deviance,
            n_effective,
            scale,
            n_idle,
        )

    @cached_property
    def sampling_covariance(self) -> Covariance | None:
        """The covariance of the kind asked for; None if it is too large to compute."""
        options, scale = self.optimum.options, self.statistics.scale
        return self.error_sensitivity.covariance(scale, options.cov_type, options.cov_kwds)

    @property
    def _own_leverages(self) -> Leverages | None:
        """The leverages that go with the residuals, if errors are measured at a looser fit."""
        kind = self.optimum.options.cov_type
        own = self.sensitivity.leverages if self.smoother and kind in LEVERAGE_POWERS else None
        return partial(tempered, own) if own and kind == "HC3" else own

    @cached_property
    def covariance(self) -> Covariance | None:
        """The `sampling_covariance`, widened to allow for the bias of any smoothing."""
        if self.smoother is None:
            return self.sampling_covariance
        response, scale = self.error_sensitivity, self.statistics.scale
        return self.smoother.with_bias(self.sampling_covariance, response, scale, shift=True)

    @cached_property
    def smooths(self) -> list[tuple[str, int, float, tuple[float, ...], float]]:
        """For each curve its name, first column, degrees of freedom, weights and p-value."""
        if self.optimum.smoothing is None:
            return []
        curves = self.optimum.specification.layout.curves
        weights = iter(self.optimum.smoothing.weights.tolist())
        edfs = effective_df(self.sensitivity, curves)
        return [
            (
                curve.name,
                int(curve.columns[0]),
                edf,
                tuple(islice(weights, len(curve.weights))),
                self._test_curve(CurveTests.flat, curve, edf).pvalue,
            )
            for curve, edf in zip(curves, edfs.tolist(), strict=True)
        ]

    @cached_property
    def shape_pvalues(self) -> list[tuple[float, float]]:
        """For each curve, the p-values of the tests that it is a line and that it has its shape."""
        if not self.smooths:
            return []
        curves, shaped = self.optimum.specification.layout.curves, np.full(len(self.held), np.nan)
        has_shape, found = np.zeros(len(self.held), dtype=bool), []
        for whole in self._shaped:
            shaped[whole.columns] = self._test_curve(CurveTests.shape, whole).pvalue
            has_shape[whole.columns] = True
        for curve, (_, first, edf, _, _) in zip(curves, self.smooths, strict=True):
            # A shape that stops the line may leave a bend free, which a great weight then flattens.
            flat = has_shape[first] and edf < 1e-3
            linear = self._test_curve(CurveTests.linear, curve, 0.0 if flat else edf)
            found.append((linear.pvalue, float(shaped[first])))
        return found

    def test_shapes(self) -> dict[str, tuple[Verdict, Verdict]]:
        """Test of each shaped curve that its inequalities are all tight, and that they hold."""
        edfs = effective_df(self.sensitivity, self._shaped).tolist()
        return {
            curve.name: (
                self._test_curve(CurveTests.equality, curve, edf),
                self._test_curve(CurveTests.shape, curve),
            )
            for curve, edf in zip(self._shaped, edfs, strict=True)
        }

    @cached_property
    def _shaped(self) -> list[Curve]:
        tests = self._curve_tests
        return tests.shaped(self.optimum.specification.layout.curves) if tests else []

    def _test_curve(
        self, test: Callable[[CurveTests, Curve], Verdict], curve: Curve, edf: float = np.nan
    ) -> Verdict:
        """Run one of the `CurveTests`. An `edf` of zero says that a shape holds it flat."""
        if self.identification.aliased[curve.columns].any():
            return Verdict()
        if edf == 0 and not self.held[curve.columns].all():
            return Verdict(0.0, 1.0)
        return Verdict() if self._curve_tests is None else test(self._curve_tests, curve)

    @cached_property
    def _curve_tests(self) -> CurveTests | None:
        options = self.optimum.options
        if self.smoother is None or (response := self.error_sensitivity).bread is None:
            return None
        estimated = self.optimum.specification.likelihood.estimates_scale(options.scale)
        df = self.statistics.df_resid if estimated and options.cov_type == "nonrobust" else np.inf
        errors = self.statistics.scale, options.cov_type, options.cov_kwds
        return CurveTests(self.smoother, response, errors, df)

    def dependence(self) -> tuple[float, float]:
        """Measure how far dependent rows raise the variance of the curves; see `Smoothing`."""
        response, scale = self.error_sensitivity, self.statistics.scale
        robust, plain = self.sampling_covariance, response.covariance(scale, "nonrobust", {})
        counted = self.optimum.specification.layout.in_smooths & ~self.held
        if robust is None or plain is None or not (scale > 0 and counted.any()):
            return 1.0, 1.0
        # A curve's slope costs no penalty, so its variance has no bearing on the weight.
        assert self.optimum.smoothing is not None
        if (rough := counted & (self.optimum.smoothing.penalty > 0)).any():
            counted = rough
        sizes = self.optimum.geometry.column_sizes * counted
        edfs = effective_df(self.sensitivity, self.optimum.specification.layout.curves)
        return dependence(robust, plain, sizes, 1 + float(np.nansum(edfs)))

    def normal_model(self) -> NormalModel:
        """See the fit as a normal estimate under inequalities, or raise an IrregularError."""
        errors = self.optimum.options.cov_type, self.optimum.options.cov_kwds
        geometry, scale = self.optimum.geometry, self.statistics.scale
        return normal_model(geometry, scale, *errors, self.smoother, self._own_leverages)
