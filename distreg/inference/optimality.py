"""What is proven of a fit's global optimum."""

import numpy as np

from distreg.inference.notes import NoProof, Note, Proof, Selected
from distreg.solvers.problem import Problem, Solution


def gap_of(problem: Problem, solution: Solution) -> float:
    """Give the share of a converged fit's objective that lies above a proven lower bound."""
    if problem.has_one_minimum or solution.bound == np.inf:
        return 0.0
    return max(1 - solution.bound / solution.history[-1], 0.0) if solution.bound > 0 else np.nan


def why_no_proof(problem: Problem) -> NoProof | None:
    """Give the reason why no amount of work could prove a fit the best, if that is so."""
    searched = [each for each in problem.penalties if not each.region.convex]
    subsets = [each for each in searched if each.region.sparsity]
    if not problem.loss.likelihood.convex:
        return NoProof.LOSS_NOT_CONVEX
    if not all(each.hard or each.region.euclidean for each in problem.penalties):
        return NoProof.SOFT_DIVERGENCE
    if len(subsets) < len(searched) and not all(each.region.pieces for each in searched):
        return NoProof.MIXED_SETS
    if len(subsets) > 1 and not all(each.hard for each in subsets):
        return NoProof.SOFT_SUBSETS
    return None


def search_notes(problem: Problem, gap: float) -> list[Note]:
    """Give the notes on an optimum over sets that are not convex, from its optimality gap."""
    if problem.convex:
        return []
    if np.isnan(gap):
        return [Selected(proven=False)]
    of_subset = any(each.region.sparsity for each in problem.penalties)
    return [Proof(of_subset, gap), Selected(proven=gap == 0)]
