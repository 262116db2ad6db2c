"""Metropolis-Hastings moves for every pulsar at once.

Given the shared parameters the posterior is a product over pulsars. So one likelihood call judges proposals
for each of them, and each chooses on its own. The proposals and the present point make a pool, whose members
are exchangeable once each is weighted by the posterior over the proposal's density. A pool of two is the
usual Metropolis-Hastings move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ptainfer.inference.blocks import Slots
from ptainfer.inference.mcmc.mixture import UNIFORMS, Mixture, bend, straighten
from ptainfer.parameters.prior import Vector

WALK = 0.12  # the share of pools that are random-walk steps, of sizes spread over two decades

Terms = Float[Array, "member unit"]


class Tally(NamedTuple):
    """How many blocks were proposed, how many moved, and at how many the likelihood could not be computed."""

    proposed: Int[Array, ""]
    accepted: Int[Array, ""]
    failed: Int[Array, ""]

    @staticmethod
    def zero() -> "Tally":
        return Tally(*jnp.zeros(3, dtype=int))

    def plus(self, proposed: Array, accepted: Array, failed: Array) -> "Tally":
        return Tally(
            *(count + more.sum() for count, more in zip(self, (proposed, accepted, failed), strict=True))
        )


def hastings(mixture: Mixture, blocks: Array, used: Array) -> Terms:
    """ln q of v, for proposals that do not depend on the present point."""
    return jax.vmap(mixture.log_density, (0, None))(blocks, used)


class Pool(NamedTuple):
    """Whole points, which differ only in one slot's blocks. The first is the present one."""

    points: Float[Array, "member size"]
    log_proposal: Terms
    units: Int[Array, " size"]  # whose block each entry is in; the first unit's if none
    active: Bool[Array, " unit"]  # which units have a block
    luck: Float[Array, "unit 2"]  # uniform numbers for the choice

    @staticmethod
    def draw(
        key: Array, u: Vector, slot: Slots, mixture: Mixture, members: int, walk: ArrayLike = WALK
    ) -> "Pool":
        """A random walk goes from u to a centre, and from there to each member, so that all are alike."""
        (units, width), u = slot.index.shape, jnp.asarray(u)
        uniforms = jax.random.uniform(key, (members, units, UNIFORMS + width), minval=1e-100)
        normal, used = ndtri(uniforms[..., UNIFORMS:]), jnp.less(slot.index, len(u))
        walks, luck, old = uniforms[0, :, 0] < walk, uniforms[0, :, 1:4], jnp.append(u, 0.0)[slot.index]
        stride = (
            2.0 / width**0.5 * 0.01 ** (luck[:, 2:] ** 2) * jnp.sum(mixture.step * normal[:, :, None], axis=3)
        )
        fresh = jax.vmap(mixture.draw)(uniforms[1:, :, :UNIFORMS], normal[1:])
        walked = straighten(old, mixture.edge)[0] + stride[0] + stride[1:]
        blocks = jnp.concatenate([old[None], bend(jnp.where(walks[:, None], walked, fresh), mixture.edge)])
        inside = slot.source < units * width
        source = jnp.where(inside, slot.source, 0)
        points = jnp.where(inside, blocks.reshape(members, -1)[:, source], u)
        v, slopes = straighten(blocks, mixture.edge)
        log_proposal = jnp.where(walks, 0.0, hastings(mixture, v, used)) + jnp.log(slopes.prod(axis=2))
        return Pool(points, log_proposal, source // width, used.any(axis=1), luck[:, :2])

    def choose(self, log_weights: Terms) -> Int[Array, " unit"]:
        """Each unit's new member, by a Gibbs step that avoids staying (Liu, "Peskun's theorem and a modified
        discrete-state Gibbs sampler"). A weight of NaN counts as none."""
        log_weights = finite(log_weights)
        others = jnp.cumsum(jnp.exp(log_weights[1:] - logsumexp(log_weights[1:], axis=0)), axis=0)
        trial = 1 + jnp.sum(others[:-1] < self.luck[:, 0], axis=0)
        rest = jnp.where(jnp.arange(len(log_weights))[:, None] == trial, -jnp.inf, log_weights)
        gain = logsumexp(log_weights[1:], axis=0) - logsumexp(rest, axis=0)
        return jnp.where(self.active & (jnp.log(self.luck[:, 1]) < gain), trial, 0)

    def point(self, choice: Int[Array, " unit"]) -> Float[Array, " size"]:
        """The point made of these members."""
        return self.points[choice[self.units], jnp.arange(len(self.units))]


def finite(terms: Array) -> Array:
    """With -inf where the likelihood could not be computed."""
    return jnp.where(jnp.isnan(terms), -jnp.inf, terms)


def metropolis(
    key: Array,
    u: Vector,
    terms: Callable[[Vector], Terms],
    slots: Slots,
    mixtures: Mixture,
    tally: Tally,
    tries: Array | int,
    walk: ArrayLike = WALK,
    draw: Callable[..., Pool] = Pool.draw,
) -> tuple[Array, Terms, Tally]:
    """`tries` moves in each slot, which keep the product over units of exp(terms(u)), summed over members.

    Returns the new point, its terms and the new tally.
    """
    units = slots.index.shape[1]

    def move(step: Array, carry: tuple[Array, Terms, Tally]) -> tuple[Array, Terms, Tally]:
        # Step 0 proposes the present point, to find its terms: so the likelihood is compiled only once.
        u, current, tally = carry
        slot, mixture = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[(step - 1) % len(slots)], (slots, mixtures)
        )
        pool = draw(jax.random.fold_in(key, step), u, slot, mixture, 2, walk)
        proposed, active = terms(jnp.where(step > 0, pool.points[1], u)), pool.active & (step > 0)
        change = logsumexp(finite(proposed), axis=0) - logsumexp(finite(current), axis=0)
        change = (
            jnp.where(slot.shared, change.sum(), change[:units]) + pool.log_proposal[0] - pool.log_proposal[1]
        )
        accept = active & (jnp.log(pool.luck[:, 1]) < change)
        failed = jnp.isnan(proposed[0])
        return (
            pool.point(accept.astype(int)),
            jnp.where((step == 0) | jnp.where(slot.shared, accept[0], accept), proposed, current),
            tally.plus(active, accept, active & jnp.where(slot.shared, failed.any(), failed[:units])),
        )

    if not len(slots):
        return jnp.asarray(u), terms(u), tally
    terms = jax.jit(terms)  # so that it is traced once
    return jax.lax.fori_loop(
        0, tries * len(slots) + 1, move, (u, jnp.zeros(jax.eval_shape(terms, u).shape), tally)
    )
