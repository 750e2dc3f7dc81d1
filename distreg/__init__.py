"""Generalized linear models with constraints, by distance-to-set penalties."""

from distreg import links
from distreg.constraints.ball import Ball
from distreg.constraints.base import Constraint
from distreg.constraints.box import Box, NonNegative, NonPositive
from distreg.constraints.convex import Concave, Convex
from distreg.constraints.fused import Fused
from distreg.constraints.isotonic import Isotonic
from distreg.constraints.linear import HalfSpace, Hyperplane, Linear
from distreg.constraints.order import Order
from distreg.constraints.projection import Projection
from distreg.constraints.rank import Rank
from distreg.constraints.simplex import Simplex
from distreg.constraints.sparse import GroupSparse, Sparse
from distreg.constraints.unimodal import Unimodal
from distreg.errors import DistregError, DistregWarning, IdentificationWarning, InfeasibleError
from distreg.families import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Multinomial,
    NegativeBinomial,
    Poisson,
    Quasi,
    Tweedie,
)
from distreg.joinpoint_model import joinpoint_trend
from distreg.likelihood.generators import Bregman, Mahalanobis
from distreg.loading import load
from distreg.model import GLM, glm
from distreg.results.hypothesis_weights import goric
from distreg.results.joinpoints import JoinpointGroups, JoinpointResults
from distreg.results.marginal_effects import MarginalEffects
from distreg.results.prediction import Prediction
from distreg.results.results import Results
from distreg.results.trend import TrendResults
from distreg.results.trend_groups import TrendGroups
from distreg.selection.bootstrap import Bootstrap
from distreg.selection.path import Path
from distreg.selection.validation import CrossValidation
from distreg.trend_model import isotonic_trend

__version__ = "0.2.0"

__all__ = [
    "GLM",
    "Ball",
    "Binomial",
    "Bootstrap",
    "Box",
    "Bregman",
    "Concave",
    "Constraint",
    "Convex",
    "CrossValidation",
    "DistregError",
    "DistregWarning",
    "Fused",
    "Gamma",
    "Gaussian",
    "GroupSparse",
    "HalfSpace",
    "Hyperplane",
    "IdentificationWarning",
    "InfeasibleError",
    "InverseGaussian",
    "Isotonic",
    "JoinpointGroups",
    "JoinpointResults",
    "Linear",
    "Mahalanobis",
    "MarginalEffects",
    "Multinomial",
    "NegativeBinomial",
    "NonNegative",
    "NonPositive",
    "Order",
    "Path",
    "Poisson",
    "Prediction",
    "Projection",
    "Quasi",
    "Rank",
    "Results",
    "Simplex",
    "Sparse",
    "TrendGroups",
    "TrendResults",
    "Tweedie",
    "Unimodal",
    "glm",
    "goric",
    "isotonic_trend",
    "joinpoint_trend",
    "links",
    "load",
]
