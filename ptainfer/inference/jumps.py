"""Metropolis-Hastings moves for every pulsar at once.

Given the shared parameters the posterior is a product over pulsars. So one likelihood call judges a
proposal for each of them, and each is accepted or rejected on its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from ptainfer.inference.mixture import FREEDOM, Mixture
from ptainfer.inference.posterior import Slots
from ptainfer.likelihoods.prior import Vector

WALK = 0.15  # the share of proposals that are random-walk steps, of sizes spread over two decades


class Tally(NamedTuple):
    """How many blocks were proposed, how many moved, and at how many the likelihood could not be computed."""

    proposed: Int[Array, ""]
    accepted: Int[Array, ""]
    failed: Int[Array, ""]

    @staticmethod
    def zero() -> "Tally":
        return Tally(*jnp.zeros(3, dtype=int))

    def plus(self, other: "Tally") -> "Tally":
        return jax.tree.map(jnp.add, self, other)


def hastings(mixture: Mixture, old: Array, new: Array, used: Array) -> Float[Array, " block"]:
    """ln q(old) / q(new), for proposals that do not depend on the present point."""
    return mixture.log_density(old, used) - mixture.log_density(new, used)


def jump(
    key: Array, u: Vector, terms: Callable[[Vector], Float[Array, " pulsar"]], slots: Slots, mixtures: Mixture
) -> tuple[Vector, Tally]:
    """One move in each slot. It leaves exp(sum(terms(u))) invariant."""
    count, pulsars, width = slots.index.shape
    uniforms = jax.random.uniform(key, (count + 1, pulsars, 3 + width + FREEDOM), minval=1e-300)

    def move(carry: tuple[Vector, Array, Tally], step: Array) -> tuple[tuple[Vector, Array, Tally], None]:
        # Step 0 proposes the present point. It finds `current`, and the likelihood is compiled only once.
        u, current, tally = carry
        slot, mixture = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[jnp.maximum(step - 1, 0)], (slots, mixtures)
        )
        used = (slot.index < len(u)) & (step > 0)
        index = jnp.where(used, slot.index, len(u))
        kind, choice, threshold = uniforms[step, :, :3].T
        normal, more = jnp.split(ndtri(uniforms[step, :, 3:]), [width], axis=1)

        old = u.at[index].get(mode="fill", fill_value=0.0)
        stride = 2 * 0.01 ** choice[:, None] * jnp.sum(mixture.step * normal[:, None], axis=2)
        new = jnp.where(kind[:, None] < WALK, old + stride, mixture.draw(choice, normal, more))
        proposed = terms(u.at[index].set(new, mode="drop"))

        change = jnp.where(slot.shared, jnp.sum(proposed - current), proposed - current)
        accept = jnp.log(threshold) < change + jnp.where(kind < WALK, 0.0, hastings(mixture, old, new, used))
        active = used.any(axis=1)
        accept &= active
        u = u.at[index].set(jnp.where(accept[:, None], new, old), mode="drop")
        current = jnp.where((step == 0) | jnp.where(slot.shared, accept[0], accept), proposed, current)
        return (
            u,
            current,
            tally.plus(Tally(active.sum(), accept.sum(), jnp.sum(active & jnp.isnan(change)))),
        ), None

    (u, _, tally), _ = jax.lax.scan(move, (u, jnp.zeros(pulsars), Tally.zero()), jnp.arange(count + 1))
    return u, tally
