"""Runs of blackjax's nested slice sampler, from its own environment, printed as JSON.

`python -m benchmarks.blackjax_peer MODEL N STEPS EPSILON SEED [SEED ...]`
"""

import json
import math
import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import numpy_factor as factor, numpy_sonar as sonar

jax.config.update("jax_enable_x64", True)
REPLACED = 4  # one live point in so many is replaced at a time


def sonar_log_likelihood(x: jax.Array) -> jax.Array:
    z = sonar.SIGNED @ x
    return jnp.minimum(z, 0).sum() - jnp.log((1 + jnp.exp(-abs(z))).prod())


def _free_loadings(x: jax.Array) -> jax.Array:
    return x.at[factor.DIAGONAL].set(jnp.exp(x[factor.DIAGONAL]))[6:]


def factor_log_prior(x: jax.Array) -> jax.Array:
    variances = (1.1 * x[:6] + 0.05 * jnp.exp(-x[:6])).sum()
    return x[factor.DIAGONAL].sum() - 0.5 * (_free_loadings(x) ** 2).sum() - variances


def factor_log_likelihood(x: jax.Array) -> jax.Array:
    """By Woodbury's identity, which needs no call of LAPACK for each point."""
    loadings = jnp.zeros((6, 2)).at[factor.ROWS, factor.COLUMNS].set(_free_loadings(x))
    scaled = loadings * jnp.exp(-x[:6, None])
    (a, b), (_, c) = jnp.eye(2) + loadings.T @ scaled
    (p, q), (_, r) = scaled.T @ factor.SCATTER @ scaled
    trace = factor.SCATTER.diagonal() @ jnp.exp(-x[:6]) - (c * p - 2 * b * q + a * r) / (
        a * c - b * b
    )
    log_determinant = x[:6].sum() + jnp.log(a * c - b * b)
    value = -0.5 * (factor.N_ROWS * (6 * math.log(2 * math.pi) + log_determinant) + trace)
    return jnp.where(jnp.isfinite(value) & (trace > 0), value, -1e100)


MODELS = {
    "Sonar": (sonar, sonar.log_prior, sonar_log_likelihood),
    "two factors": (factor, factor_log_prior, factor_log_likelihood),
}


def main(name: str, n: int, n_steps: int, epsilon: float, seeds: list[int]) -> None:
    in_numpy, log_prior, log_likelihood = MODELS[name]
    x = in_numpy.sample(np.random.default_rng(0), 20)
    np.testing.assert_allclose(jax.vmap(log_likelihood)(x), in_numpy.log_likelihood(x), 1e-6)
    assert np.ptp(jax.vmap(log_prior)(x) - in_numpy.log_prior(x)) < 1e-6

    sampler = blackjax.nss(log_prior, log_likelihood, n_steps, num_delete=n // REPLACED)
    step = jax.jit(sampler.step)
    jax.block_until_ready(step(jax.random.key(0), sampler.init(jnp.resize(x, (n, x.shape[1])))))
    for seed in seeds:
        began, key, calls = time.process_time(), jax.random.key(seed), n
        state = sampler.init(jnp.array(in_numpy.sample(np.random.default_rng(seed), n)))
        while not state.integrator.logZ_live - state.integrator.logZ < math.log(epsilon):
            key, own = jax.random.split(key)
            state, info = step(own, state)
            # Both ends of a slice, then each widening and narrowing. Those that `vmap` adds, while
            # one chain waits for the others, are not charged.
            calls += int((2 + info.update_info.num_expansions + info.update_info.num_shrink).sum())
        log_z = float(jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live))
        print(json.dumps([log_z, calls, time.process_time() - began]), flush=True)


if __name__ == "__main__":
    model, size, steps, stop, *chosen = sys.argv[1:]
    main(model, int(size), int(steps), float(stop), list(map(int, chosen)))
