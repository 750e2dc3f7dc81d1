"""What is proven of a fit's global optimum, as a number and in words."""

import numpy as np

from distreg.solvers.problem import Problem, Solution

_SELECTION = "the standard errors ignore the selection that the data made."


def gap_of(problem: Problem, solution: Solution) -> float:
    """Give the share of a converged fit's objective that lies above a proven lower bound."""
    if problem.has_one_minimum or solution.bound == np.inf:
        return 0.0
    return max(1 - solution.bound / solution.history[-1], 0.0) if solution.bound > 0 else np.nan


def why_no_proof(problem: Problem) -> str | None:
    """Say why no amount of work could prove a fit the best, if that is so."""
    searched = [each for each in problem.penalties if not each.region.convex]
    subsets = [each for each in searched if each.region.sparsity]
    if not problem.loss.likelihood.convex:
        return "The loss is not convex under this link. Use the family's default link, or the log."
    if not all(each.hard or each.region.euclidean for each in problem.penalties):
        return "A divergence at a finite v need not be convex. Use v=inf or the Euclidean distance."
    if len(subsets) < len(searched) and not all(each.region.pieces for each in searched):
        return "Proofs are for subsets alone, or jumps and peaks alone, beside convex sets."
    if len(subsets) > 1 and not all(each.hard for each in subsets):
        return "Several limits on subsets have a proof only at v=inf."
    return None


def proof_note(problem: Problem, gap: float) -> str:
    """Say what was proved by a search over subsets, jumps or peaks."""
    subsets = any(each.region.sparsity for each in problem.penalties)
    choice = "subset" if subsets else "placement of the jumps or the peak"
    if gap == 0:
        return f"This {choice} is proven best: all others were ruled out, so the optimum is global."
    return (
        f"The search ended early, and a better {choice} may exist. The optimality gap is "
        f"{100 * gap:.3g}%: none can lower the objective by more. For a proof, pass certify=True."
    )


def search_notes(problem: Problem, gap: float) -> list[str]:
    """Say how the optimum over sets that are not convex is to be read."""
    if problem.convex:
        return []
    local = "" if gap == 0 else "the optimum may be local, and "
    notes = [] if np.isnan(gap) else [proof_note(problem, gap)]
    return [*notes, f"A constraint set is not convex, so {local}{_SELECTION}"]
