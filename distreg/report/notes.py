"""Put a fit's notes into words, and issue those that are warnings."""

import re

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from distreg.arrays import Mask
from distreg.design.layout import Layout, Term
from distreg.errors import IdentificationWarning, list_names, warn
from distreg.inference import notes
from distreg.inference.diagnosis import MOST_FOR_CLR
from distreg.inference.fitted import Fitted
from distreg.inference.notes import NoProof, Note, Obstacle, Remark
from distreg.report.trend import notes as trend_notes
from distreg.solvers.plan import LARGE_FACTOR
from distreg.trend.notes import TrendFact

# A message with its category.
Alert = tuple[str, type[Warning]]

_NULL_ON_BOUNDARY = (
    "Under its null hypothesis some means reach the end of their range, where the statistic has "
    "no known distribution."
)
_SENTENCES: dict[Note, str] = {
    Remark.COMPLETE_SEPARATION: "The separation involves every row, so there is no finite optimum.",
    Remark.CHOSEN_ON_OTHER_ROWS: "What was searched for was chosen on another part of the data, so "
    "the intervals need not allow for the search. They are for the model that was chosen.",
    Remark.DOMAIN_EDGE: "A coefficient lies at the edge of a divergence's domain, which acts as "
    "one more bound.",
    Remark.DECREASING_LINK: "The link is decreasing, so an order on the effects is the reverse "
    "order on the means.",
    Remark.WEIGHTS_UNSETTLED: "The weights of the smooths did not settle. Give them, as in "
    "s(x, weight=100).",
    Remark.NO_OVERDISPERSION: "The counts show no overdispersion, so alpha is 0 and the fit is "
    "Poisson's.",
    Remark.CLUSTERS_FITTED_EXACTLY: "The model fits each cluster's total exactly, so the clusters "
    "show no error.",
    Remark.NEGATIVE_EIGENVALUES: "That estimate had negative eigenvalues, which were set to zero.",
    Remark.STRAIGHT_LOSS: "The likelihood has no curvature along some coefficients, as for zero "
    "counts under the identity link, so they have no robust error. Try the default link.",
    Remark.LEVELS_WITHOUT_ERRORS: "The levels of the large factors have no standard errors.",
    Remark.OVERLAPS_UNCOUNTED: "Only simple overlaps between the large factors are counted. If "
    "three overlap as age, period and cohort do, Df Model is too high.",
    Remark.VIOLATION_ON_BOUNDARY: f"The violation test is NaN. {_NULL_ON_BOUNDARY}",
    Remark.EQUALITY_ON_BOUNDARY: f"The equality test is NaN. {_NULL_ON_BOUNDARY}",
    Remark.EQUALITY_NOT_FITTED: "The equality test is NaN. No fit was found with the inequalities "
    "as equalities.",
    Remark.FREE_FIT_ON_BOUNDARY: "Without the constraints some means reach the end of their range, "
    "as under separation, so the p-values are rough.",
    Remark.JUMPS_UNPROVEN: "The search for the jumps ended early, and a better placement may "
    "exist.",
    Obstacle.RIDGE: "A ridge biases the estimates.",
    Obstacle.FINITE_V: "A finite v biases the estimates.",
    Obstacle.NOT_CONVEX: "A constraint set is not convex; for valid intervals use "
    "model.fit_split().",
    Obstacle.NOT_LINEAR: "A constraint set is not given by linear inequalities.",
    Obstacle.NOT_CONVERGED: "The fit did not converge.",
    Obstacle.TOO_LARGE: f"There are more than {MOST_FOR_CLR:,} coefficients or inequalities.",
    Obstacle.ON_BOUNDARY: "Some fitted means lie on the boundary of their range.",
    Obstacle.NOT_IDENTIFIED: "Without the inequalities some coefficients are not identified, or "
    "have no finite estimate.",
    Obstacle.NO_RESIDUALS: "The fit leaves no residuals from which to estimate a variance.",
    Obstacle.SINGULAR: "Without the inequalities the covariance is singular, as with fewer "
    "clusters than coefficients.",
    Obstacle.AUTOCORRELATION: "The errors of a trend allow for autocorrelation, which that method "
    "does not.",
    Obstacle.TOO_LARGE_TO_SAVE: "A model of this size is saved with it only after "
    "fit(conf_method='clr').",
    Obstacle.OLDER_FILE: "The model was saved by a version that lacked that method; fit it again.",
    NoProof.LOSS_NOT_CONVEX: "The loss is not convex under this link. Use the family's default "
    "link, or the log.",
    NoProof.SOFT_DIVERGENCE: "A divergence at a finite v need not be convex. Use v=inf or the "
    "Euclidean distance.",
    NoProof.MIXED_SETS: "Proofs are for subsets alone, or jumps and peaks alone, beside convex "
    "sets.",
    NoProof.SOFT_SUBSETS: "Several limits on subsets have a proof only at v=inf.",
}


def words(note: Note) -> str:
    """Give a note as one or more whole sentences."""
    match note:
        case str():
            return note
        case TrendFact():
            return trend_notes.words(note)
        case notes.Unconverged(advice, by_mm):
            return f"{advice} MM slows as v grows; method='auto' does not." if by_mm else advice
        case notes.Separation():
            return _separation(note)
        case notes.IncidentalLevels(terms, trials):
            return (
                f"There are only {trials:.3g} observations to each level of {list_names(terms)}, "
                "so the other coefficients are biased away from zero, however many levels there "
                "are: in matched pairs an odds ratio is squared. For matched sets or short panels "
                "use conditional logistic regression, such as statsmodels' ConditionalLogit."
            )
        case notes.Collinearity(layout, aliased):
            return _collinearity(layout, aliased)
        case notes.AbsorbedColumns(layout, aliased):
            verb = "is" if aliased.sum() == 1 else "are"
            return (
                f"Not identified: {layout.listed(aliased)} {verb} collinear with the absorbed "
                "factors in the rows that were fitted. Such a predictor has an arbitrary estimate "
                "and no standard error, and does not affect the others. Drop it."
            )
        case notes.AbsorbedCurve(name, whole):
            return _absorbed_curve(name, whole=whole)
        case notes.RankTooHigh(rank, (n_rows, n_columns)):
            return (
                f"rank={rank} is above the highest rank of a {n_rows} x {n_columns} matrix, so it "
                "restricts nothing. Lower it."
            )
        case notes.SubsetTooLarge(k, most, of_groups=True):
            return f"k={k} is above the number of groups, {most}, so it restricts nothing. Lower k."
        case notes.SubsetTooLarge(k, most):
            return (
                f"k={k} is above the rank of the design: at most {most} of the columns to choose "
                "from are independent of each other and of those always kept. Lower k."
            )
        case notes.Proof(of_subset, gap):
            return _proof("subset" if of_subset else "placement of the jumps or the peak", gap)
        case notes.Selected(proven):
            local = "" if proven else "the optimum may be local, and "
            return (
                f"A constraint set is not convex, so {local}the standard errors ignore the "
                "selection that the data made."
            )
        case notes.MeansOnBoundary(n_rows):
            return (
                f"The fitted mean of {n_rows:,} row(s) lies on the boundary of its range. The "
                "standard errors are conditional on that."
            )
        case notes.Smoothed(by_reml):
            chosen = "REML chose the weight of each smooth that was given none. " if by_reml else ""
            return (
                f"{chosen}Errors and intervals allow for the bias of smoothing, on average along "
                "each curve. A curve's p-value tests that it is flat, 'p linear' that it is a "
                "line, and 'p shape' that it has any shape that was imposed."
            )
        case notes.CentredGroups(term):
            return (
                f"Each curve of {term.name} is centred, so all groups have the same average. To "
                f"let them differ, add {term.variables[-1]} to the formula."
            )
        case notes.ParameterUnsettled(name):
            return f"The estimate of {name} did not settle. Give a number."
        case notes.PowerAtEnd(power):
            nearest = "Poisson with scale='X2'" if power < 1.5 else "Gamma, if there is no zero"
            return f"var_power lies at an end of the range that was searched. Consider {nearest}."
        case notes.RobustErrors():
            return f"Standard errors allow for {_allowed_for(note)}"
        case notes.WithinOneCluster(terms):
            alone = len(terms) == 1 and terms[0].stop - terms[0].start > LARGE_FACTOR
            names = "the large factor" if alone else list_names([term.name for term in terms])
            return (
                f"Coefficients of {names} rest on one cluster each. Their errors leave "
                "out that cluster's own noise and may be far too small, as may those of their "
                "reference level, such as the intercept's. The other errors are not affected."
            )
        case notes.LeverageOne(kind):
            return f"{kind} is not defined for what a row of leverage one determines."
    return _SENTENCES[note]


def _allowed_for(note: notes.RobustErrors) -> str:
    if note.kind == "cluster":
        return f"correlation within {' and '.join(f'{n:,}' for n in note.n_clusters)} clusters."
    if note.kind == "HAC":
        return f"unequal variances, and for correlation between rows up to {note.n_lags:,} apart."
    if note.kind == "HC0":
        return "unequal variances."
    return (
        f"unequal variances, with the {note.kind} correction for small samples. statsmodels' GLM "
        "omits that correction; cov_type='HC0' gives its numbers."
    )


def _proof(choice: str, gap: float) -> str:
    if gap == 0:
        return f"This {choice} is proven best: all others were ruled out, so the optimum is global."
    return (
        f"The search ended early, and a better {choice} may exist. The optimality gap is "
        f"{100 * gap:.3g}%: none can lower the objective by more. For a proof, pass certify=True."
    )


def large_factors(layout: Layout, above: int = LARGE_FACTOR) -> list[Term]:
    """Give the factors with more than some number of columns: by default, too many to list."""
    large = (term for term in layout.terms if term.stop - term.start > above)
    return [term for term in large if term.kind in ("factor", "interaction")]


def _beside_large_factors(layout: Layout, marks: Mask) -> tuple[list[str], Mask]:
    """Name the large factors that have a marked level, and keep the marks of the predictors."""
    # Beside a large factor, one of a few dozen levels is a fixed effect too, not a predictor.
    factors = large_factors(layout, 20) if large_factors(layout) else []
    terms, others = [term for term in factors if marks[term.columns].any()], marks.copy()
    for columns in (layout.intercepts, *(term.columns for term in terms)):
        others[columns] = False
    return [term.name for term in terms], others


def _separation(note: notes.Separation) -> str:
    layout, diverging = note.layout, note.diverging
    gain = f"fits {note.n_rows:,} row(s) perfectly, as happens for a level with only zero counts"
    if note.n_narrowed:
        perfect = f"fits {note.n_rows:,} row(s) perfectly and " if note.n_rows else ""
        gain = (
            f"{perfect}gives some class no probability in {note.n_narrowed:,} row(s), as happens "
            "where a level never has that class"
        )
    factors, others = _beside_large_factors(layout, diverging)
    remedy = "Use ridge= or a tight bound, or merge levels."
    if factors and not (others.any() or note.n_narrowed):
        remedy = "The other coefficients are as if those rows had been left out."
    return (
        f"Separation: the fit keeps improving as {layout.listed(diverging)} grow(s) in size, "
        f"which {gain}. These estimates are arbitrary large numbers and have no standard error. "
        f"{remedy}"
    )


def _absorbed_curve(name: str, *, whole: bool) -> str:
    if whole:
        return (
            f"Not identified: the absorbed factors explain all of {name!r}, as they do if its "
            "variable is constant within their levels. The curve has no estimate and no test. "
            "Drop the term, or absorb coarser factors."
        )
    return (
        f"Not identified: the absorbed factors explain a straight line in the variable of "
        f"{name!r}, as person and year do for age. The slope of the whole curve is arbitrary, so "
        "it has no test, its effects along that line are arbitrary too, and to require that it "
        "rise or fall restricts nothing. It still serves as a control. To estimate it, absorb "
        "fewer or coarser factors."
    )


def _collinearity(layout: Layout, aliased: Mask) -> str:
    factors, others = _beside_large_factors(layout, aliased)
    if factors and others.any() and layout.in_smooths[others].all():
        curves = [curve.name for curve in layout.curves if others[curve.columns].any()]
        return (
            f"Not identified: the straight part of {list_names(curves)} is collinear with other "
            f"columns. The slope of the whole curve and the effects of {list_names(factors)} are "
            "one choice among many and have no standard error. Drop the smooth, or a term that "
            "explains its variable."
        )
    if factors and others.any():
        return (
            f"Not identified: {layout.listed(others)} is collinear with other columns, as a "
            "predictor is that does not vary within the levels of a factor. Its estimate and the "
            f"effects of {list_names(factors)} are one choice among many and have no standard "
            "error. Drop the predictor."
        )
    if len(factors) > 1:
        return (
            f"Not identified: the effects of {list_names(factors)} overlap, as is usual among "
            "fixed effects, so their estimates are one choice among many and have no standard "
            "error. The predictors are not affected. To absorb the factors without this warning, "
            "write them after a bar, as in y ~ x | firm + year."
        )
    return (
        f"Not identified: other values of {layout.listed(aliased)} fit just as well, because "
        "their columns are collinear or too many for the rows. These estimates are one choice "
        f"among many and have no standard error. {_remedy(layout, aliased)}"
    )


def _remedy(layout: Layout, aliased: Mask) -> str:
    """Name the cure for collinear columns, such as a spline's constant or straight part."""
    if names := [curve.name for curve in layout.curves if aliased[curve.columns].any()]:
        return (
            f"The straight part of {list_names(names)} is not determined. A smooth includes the "
            "slope in its variable, so leave out any other term in just that variable; and merge "
            "a level of by= that has fewer than two distinct values."
        )
    for term in layout.terms:
        cubic = re.fullmatch(r"(c[rsc]\([^:]*)\)", term.name)
        if cubic and "constraints" not in term.name and aliased[term.columns].all():
            return (
                f"The columns of {term.name} add up to a constant. Write "
                f"{cubic[1]}, constraints='center') in its place."
            )
    return "Drop a column, add a constraint, or use ridge=."


def alerts(fit: Fitted) -> list[Alert]:
    """Give what the user must be told of a fit at once."""
    found: list[Alert] = [(words(each), IdentificationWarning) for each in fit.cautions]
    if fit.failure is not None:
        found.append((f"The fit did not converge. {words(fit.failure)}", ConvergenceWarning))
    return found


def issue_warnings(*fits: Fitted) -> None:
    """Issue each distinct warning of some fits once."""
    for message, category in dict.fromkeys(alert for fit in fits for alert in alerts(fit)):
        warn(message, category)


def dropped_rows(fit: Fitted) -> list[str]:
    """Say how many rows were left out, and why, if any were."""
    dataset = fit.specification.dataset
    reasons = (
        (dataset.n_dropped, "with a missing value were dropped"),
        (dataset.n_singletons, "were left out as singletons, each alone in an absorbed level"),
        (dataset.n_separated, "were left out as separated: infinite effects fit them perfectly"),
    )
    return [f"{count:,} row(s) {reason}." for count, reason in reasons if count]
