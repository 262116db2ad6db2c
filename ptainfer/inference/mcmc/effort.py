"""Effort by need: how many proposals each block gets in a round, and how many rounds make a draw.

A run is as slow as its slowest parameter. So each block gets what it takes to forget its past in about `GOAL`
rounds, and no more. Any effort leaves the posterior invariant.
"""

import numpy as np

from ptainfer.inference.mcmc import pattern
from ptainfer.inference.mcmc.sweep import CHEAP, Plan
from ptainfer.inference.posterior.mixing import Draws, bulk_ess

Effort = dict[str, np.ndarray]

GOAL = 5.0  # rounds
ENOUGH = 2.3  # moves a round. A block that makes so many is held back by others, and gains nothing from more.
AHEAD = 0.5  # of the slowest block's time. R-hat is the worst of many, so most must do better than it.
SELDOM = 0.3  # the least share of the rounds in which a block has a pool
LAGGING = 4.0  # draws. Warm-up aims at under two, so it has missed something about a block this slow.
MOST_TRIES = 8
MOST_ROUNDS = 16


def first(plan: Plan) -> Effort:
    """What warm-up starts with. A pattern's effort is not tuned."""
    own = np.maximum(2.0, SELDOM * plan.lumps)
    return {kind: np.asarray(2) for kind in plan.slots if kind != "pattern"} | {"own": own}


def by_need(plan: Plan, spent: Effort, series: Draws, left: np.ndarray, last: bool) -> tuple[Effort, int]:
    """The new effort, and the rounds after which a draw should then be nearly independent of the last.

    Args:
        spent: the effort that gave `series`.
        series: the chains, round by round.
        left: the entries that are left to NUTS, and do not count.
        last: warm-up is over. No block need then be far ahead of the slowest.
    """
    count = series[..., 0].size
    times = autocorrelation(series, np.append(left, plan.slots["pattern"].index))  # those move once a draw
    stays = np.append((np.sum(np.diff(series, axis=1) == 0, axis=(0, 1)) + 1) / (count + 2), 0.0)

    def aiming(goal: float) -> tuple[Effort, float]:
        effort, slowest = dict(spent), np.max(times[plan.bins.entries if plan.bins else []], initial=1.0)
        for kind in spent:
            time, stay = (_worst(plan, kind, each) for each in (times, stays))
            least = 0.5 * GOAL / goal
            wanted = spent[kind] * np.clip(np.minimum(time / goal, ENOUGH / -np.log(stay)), least, 3)
            fewest = plan.lumps * np.clip(CHEAP / plan.widths * GOAL / goal, SELDOM * GOAL / goal, 1)
            effort[kind] = _possible(plan, kind, np.maximum(wanted, fewest) if kind == "own" else wanted)
            slowest = np.max(time * np.sqrt(spent[kind] / effort[kind]), initial=slowest)
        return effort, float(slowest)

    effort, slowest = aiming(GOAL)
    if last:
        effort = aiming(np.clip(AHEAD * slowest, GOAL, 3 * GOAL))[0]
    most = pattern.MOST_ROUNDS if len(plan.slots["pattern"]) else MOST_ROUNDS
    return effort, int(np.clip(np.ceil(0.6 * slowest), 1, most))


def raised(plan: Plan, spent: Effort, times: np.ndarray) -> Effort:
    """More for the blocks that lag, by the `autocorrelation` of the draws."""
    factors = {kind: np.clip(_worst(plan, kind, times) / LAGGING, 1, 3) for kind in spent}
    return {kind: _possible(plan, kind, spent[kind] * factors[kind]) for kind in spent}


def autocorrelation(series: Draws, left: np.ndarray) -> np.ndarray:
    """Each entry's time, and a last one for unused places. That and those `left` out are zero."""
    times = np.append(series[..., 0].size / np.maximum(bulk_ess(series), 1), 0.0)
    times[left.astype(int)] = 0.0
    return times


def _worst(plan: Plan, kind: str, values: np.ndarray) -> np.ndarray:
    """The largest of the entries' values: in each "own" block, or in all the blocks of another kind."""
    return values[plan.slots[kind].index].max(axis=2 if kind == "own" else None, initial=1e-9)


def _possible(plan: Plan, kind: str, wanted: np.ndarray) -> np.ndarray:
    if kind == "own":
        return np.minimum(wanted, plan.members - 1)
    return np.asarray(np.clip(np.ceil(wanted), 1, MOST_TRIES), int)
