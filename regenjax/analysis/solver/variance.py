"""The exact variance of a change of measure."""

import dataclasses

import numpy as np
from scipy.sparse import csgraph

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.sparse import System


def guided_log_proposal(listing: Listing, log_values: np.ndarray) -> np.ndarray:
    """Return each move's log probability, if it is drawn in proportion to its rate times v.

    Here v is the value of the state that the move enters, and `log_values` holds log v for each state
    and then for the target. A state whose moves all have v = 0 keeps the model's own probabilities.
    """
    odds = np.log(listing.rate) + log_values[listing.dest]
    best = np.full(listing.size, -np.inf)
    np.maximum.at(best, listing.source, odds)
    stuck = (best == -np.inf)[listing.source]
    relative = odds - np.where(stuck, 0, best[listing.source])
    odds = np.where(stuck, np.log(listing.probability), relative)
    return odds - np.log(np.bincount(listing.source, np.exp(odds))[listing.source])


def ideal_log_proposal(listing: Listing, hitting: np.ndarray) -> np.ndarray:
    """Return each move's log probability under the zero-variance sampler.

    `hitting` holds each state's chance of a hit before regeneration. A move that the sampler can
    never come to take gets -inf.
    """
    with np.errstate(divide="ignore"):
        log_values = np.log(np.append(hitting, 1.0))
    log_values[listing.regeneration] = -np.inf
    useful = log_values[listing.dest] > -np.inf
    graph = dataclasses.replace(listing, source=listing.source[useful], dest=listing.dest[useful])
    reached = csgraph.breadth_first_order(
        graph.matrix(np.ones(useful.sum())), listing.regeneration, return_predecessors=False
    )
    useful &= np.isin(listing.source, reached)
    return np.where(useful, guided_log_proposal(listing, log_values), -np.inf)


def relative_variance(listing: Listing, ideal: np.ndarray, log_proposal: np.ndarray) -> float:
    """Return Var(hit * weight) / p ** 2 for one cycle.

    With Z the zero-variance sampler and Q the one in hand, it solves v = r + M v, where
    M = Z ** 2 / Q and r is the chi-squared distance from Q to Z. Nothing cancels, and no entry
    depends on how small p is. It is finite only if M has spectral radius below 1.
    """
    useful = ideal > -np.inf
    if np.any(useful & (log_proposal == -np.inf)):
        return np.inf
    log_ratio = np.where(useful, ideal - np.where(useful, log_proposal, 0), -np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.exp(log_proposal) * np.expm1(log_ratio) ** 2
        growth = listing.matrix(np.exp(ideal + log_ratio))[:-1, :-1]
    distance = np.bincount(listing.source, gaps, listing.size)
    growth.eliminate_zeros()
    solver = System(growth).solver(np.ones(listing.size))
    variance, visits = solver.solve(np.column_stack([distance, np.ones(listing.size)])).T
    found = float(variance[listing.regeneration])
    return found if np.all(visits > 0.5) and np.isfinite(found) else np.inf
