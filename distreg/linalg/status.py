"""How a solve ended."""

from enum import Enum


class Status(Enum):
    """Why a solver stopped. The value is the advice for the user."""

    CONVERGED = ""
    ITERATION_LIMIT = "It stopped at the limit of {n_iter:,} iteration(s); raise maxiter."
    SEARCH_LIMIT = "The search was still finding better subsets at its limit; raise maxiter."
    STALLED = "No step lowered the objective. Try a ridge, start_params or another link."
    INEXACT = "It ended farther than tol from the optimum. Raise tol, or try a ridge."
    UNMET = "The constraints could not be met to full precision. Loosen any that barely meet."
    INVALID = "Some means are not valid. Try start_params or another link."
