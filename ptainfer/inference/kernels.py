"""The transition kernels, in NumPyro's interface. Data and tuning arrive as `model_args`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo

from ptainfer.inference.jumps import Tally, Walker, jump
from ptainfer.inference.mixture import Mixture
from ptainfer.inference.posterior import Posterior, Slots
from ptainfer.likelihoods.prior import Vector

REMEMBERED = 4  # rounds of each draw whose points are kept, to fit proposals to
SLOW_ROUNDS = 4  # of the jumps that change the reductions, in each draw
SMALL_LATENT = 200  # up to this many latent weights, and columns in a pulsar, marginalising costs little


class Nuts(MCMCKernel):
    """NumPyro's NUTS on `potential(position, *model_args)`, so that data are arguments and not constants."""

    sample_field = "z"

    def __init__(self, potential: Callable[..., Array], **options: Any):
        self._potential, self._options = potential, options
        self._init, self._sample = hmc(potential_fn_gen=lambda *args: lambda z: potential(z, *args))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, model_args: tuple, model_kwargs: Any
    ) -> HMCState:
        """The energy and gradient are left blank: `sample` finds them when it needs them."""
        blank = ParamInfo(init_params, jnp.full((), jnp.nan), jnp.zeros_like(init_params))
        return self._init(blank, num_warmup, model_args=model_args, rng_key=rng_key, **self._options)

    def sample(self, state: HMCState, model_args: tuple, model_kwargs: Any) -> HMCState:
        energy, gradient = jax.lax.cond(
            jnp.isnan(state.potential_energy),
            lambda: jax.value_and_grad(self._potential)(state.z, *model_args),
            lambda: (state.potential_energy, state.z_grad),
        )
        return self._sample(state._replace(potential_energy=energy, z_grad=gradient), model_args)

    @staticmethod
    def moved(state: HMCState, position: Array) -> HMCState:
        """The state after another kernel has changed the position, or what the potential depends on."""
        return state._replace(z=position, potential_energy=jnp.full((), jnp.nan))


class Tuning(NamedTuple):
    """What warm-up learns for `Sweep`."""

    quick: Mixture
    slow: Mixture
    rounds: Int[Array | np.ndarray, ""]
    scale: Float[Array | np.ndarray, " gradient"]  # the units of NUTS's position


class SweepState(NamedTuple):
    rng_key: Array
    z: Vector
    nuts: HMCState | None
    tally: Tally
    visited: Float[Array, "REMEMBERED size"]


class Sweep(MCMCKernel):
    """Jumps for all pulsars at once, composed with NUTS. `model_args` is (posterior, tuning).

    One draw is made of steps that each leave the posterior invariant:

    1. several rounds of: draw the latent weights of any correlated process from their conditional
       distribution, then jump in each `quick` slot, reusing the reductions;
    2. a few jumps in each `slow` slot, whose parameters change the reductions;
    3. a NUTS step in the entries `gradient`, given the latent weights or, in a small model, without them.
    """

    sample_field = "z"

    def __init__(self, quick: Slots, slow: Slots, gradient: np.ndarray):
        self.quick, self.slow, self.gradient = quick, slow, gradient
        self._nuts = Nuts(self._potential, dense_mass=len(gradient) <= 16, max_tree_depth=8)

    def _potential(self, part: Array, posterior: Posterior, u: Vector, latent: Array, scale: Array) -> Array:
        u = jnp.asarray(u).at[self.gradient].set(part * scale)
        widths = [batch.shape[1] for batch in posterior.likelihood.batches]
        if not len(latent) or max(len(latent), *widths) <= SMALL_LATENT:
            return -posterior.log_density(u)
        return -posterior.terms(u, latent=latent).sum()

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Vector, model_args: tuple, model_kwargs: Any
    ) -> SweepState:
        rng_key, nuts_key = jax.random.split(rng_key)
        u, nuts = init_params, None
        if len(self.gradient):
            posterior, tuning = model_args
            arguments = posterior, u, jnp.zeros(0), tuning.scale
            nuts = self._nuts.init(nuts_key, num_warmup, u[self.gradient] / tuning.scale, arguments, {})
        return SweepState(rng_key, u, nuts, Tally.zero(), jnp.tile(u, (REMEMBERED, 1)))

    def sample(
        self, state: SweepState, model_args: tuple[Posterior, Tuning], model_kwargs: Any
    ) -> SweepState:
        posterior, tuning = model_args
        likelihood, constrain = posterior.likelihood, posterior.prior.constrain
        rng_key, round_key, slow_key = jax.random.split(state.rng_key, 3)
        reductions = likelihood.reduce(constrain(state.z))

        def draw_latent(key: Array, u: Vector) -> Array:
            return (
                likelihood.draw_latent(key, constrain(u), reductions)
                if likelihood.correlated
                else jnp.zeros(0)
            )

        def one_round(i: Array, carry: tuple[Walker, Array, Array]) -> tuple[Walker, Array, Array]:
            walker, _, visited = carry
            latent_key, jump_key = jax.random.split(jax.random.fold_in(round_key, i))
            latent = draw_latent(latent_key, walker.u)
            if len(self.quick):
                terms = partial(posterior.terms, reductions=reductions, latent=latent)
                walker = jump(
                    jump_key, walker.forget() if len(latent) else walker, terms, self.quick, tuning.quick
                )
            return walker, latent, visited.at[i % REMEMBERED].set(walker.u)

        walker = Walker(state.z, jnp.zeros(len(likelihood.order)), Tally.zero()).forget()
        latent = jnp.zeros(jax.eval_shape(draw_latent, rng_key, state.z).shape)
        walker, latent, visited = jax.lax.fori_loop(
            0, tuning.rounds, one_round, (walker, latent, state.visited)
        )
        if len(self.slow):
            keys, terms = jax.random.split(slow_key, SLOW_ROUNDS), partial(posterior.terms, latent=latent)
            walker = jax.lax.fori_loop(
                0, SLOW_ROUNDS, lambda i, now: jump(keys[i], now, terms, self.slow, tuning.slow), walker
            )
        u, tally = jnp.asarray(walker.u), walker.tally
        nuts = state.nuts
        if nuts is not None:
            nuts = Nuts.moved(nuts, u[self.gradient] / tuning.scale)
            nuts = self._nuts.sample(nuts, (posterior, u, latent, tuning.scale), {})
            u = u.at[self.gradient].set(nuts.z * tuning.scale)
        return SweepState(rng_key, u, nuts, tally, visited)
