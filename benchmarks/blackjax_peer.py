"""Runs of blackjax's nested slice sampler, from its own environment, printed as JSON.

`python -m benchmarks.blackjax_peer MODEL N REPLACED STEPS SEED [SEED ...]`
"""

import json
import math
import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy.special import softmax

from benchmarks.contest_models import models

jax.config.update("jax_enable_x64", True)
EPSILON = 0.05  # of Z left among the live points, which are then added


def main(name: str, n: int, n_replaced: int, n_steps: int, *seeds: int) -> None:
    log_likelihood, d, _, _ = models(jnp, ndtr)[name]
    sampler = blackjax.nss(lambda z: -z @ z / 2, log_likelihood, n_steps, num_delete=n_replaced)
    step = jax.jit(sampler.step)

    def start(seed: int) -> object:
        return sampler.init(jnp.array(np.random.default_rng(seed).standard_normal((n, d))))

    jax.block_until_ready(step(jax.random.key(0), start(0)))  # so that compiling is not timed
    sizes = n - np.arange(n_replaced)  # the live points, as each of a batch dies
    for seed in seeds:
        began, key, calls, state, dead = (
            time.process_time(),
            jax.random.key(seed),
            n,
            start(seed),
            [],
        )
        while not state.integrator.logZ_live - state.integrator.logZ < math.log(EPSILON):
            key, own = jax.random.split(key)
            state, info = step(own, state)
            dead.append(np.sort(info.particles.loglikelihood))
            # Both ends of a slice, then each widening and narrowing. Those that `vmap` adds, while
            # one chain waits for the others, are not charged.
            calls += int((2 + info.update_info.num_expansions + info.update_info.num_shrink).sum())
        log_z = float(jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live))
        # Skilling's error, with a varying number alive: each shrinkage sways the Z above it.
        live, values = np.tile(sizes, len(dead)), np.concatenate(dead)
        log_masses = -np.cumsum(1 / live)
        above = 1 - softmax(values + log_masses - np.log(live)).cumsum()
        error = np.linalg.norm((above - np.exp(values + log_masses - log_z)) / live)
        print(json.dumps([log_z, error, calls, time.process_time() - began]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
