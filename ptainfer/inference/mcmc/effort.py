"""Effort by need: how many proposals each block gets in a round, and how many rounds make a draw.

A run is as slow as its slowest parameter. So each block gets what it takes to forget its past in about `GOAL`
rounds, and no more. The effort is fixed when warm-up ends, and so never bears on exactness.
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
    times = np.append(count / np.maximum(bulk_ess(series), 1), 0.0)  # autocorrelation times
    times[np.append(left, plan.slots["pattern"].index).astype(int)] = 0.0  # these move once a draw
    stays = np.append((np.sum(np.diff(series, axis=1) == 0, axis=(0, 1)) + 1) / (count + 2), 0.0)

    def aiming(goal: float) -> tuple[Effort, float]:
        effort, slowest = dict(spent), np.max(times[plan.bins.entries if plan.bins else []], initial=1.0)
        for kind in spent:
            index, over = plan.slots[kind].index, 2 if kind == "own" else None
            time, stay = (each[index].max(axis=over, initial=1e-9) for each in (times, stays))
            least = 0.5 * GOAL / goal
            wanted = spent[kind] * np.clip(np.minimum(time / goal, ENOUGH / -np.log(stay)), least, 3)
            if kind == "own":
                fewest = plan.lumps * np.clip(CHEAP / plan.widths * GOAL / goal, SELDOM * GOAL / goal, 1)
                effort[kind] = np.clip(wanted, fewest, plan.members - 1)
            else:
                effort[kind] = np.asarray(np.clip(np.ceil(wanted), 1, MOST_TRIES), int)
            slowest = np.max(time * np.sqrt(spent[kind] / effort[kind]), initial=slowest)
        return effort, float(slowest)

    effort, slowest = aiming(GOAL)
    if last:
        effort = aiming(np.clip(AHEAD * slowest, GOAL, 3 * GOAL))[0]
    most = pattern.MOST_ROUNDS if len(plan.slots["pattern"]) else MOST_ROUNDS
    return effort, int(np.clip(np.ceil(0.6 * slowest), 1, most))
