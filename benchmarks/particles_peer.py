"""Prints the seconds an evaluation of `particles`' nested SMC sampler, from its own environment."""

import math
import time

import numpy as np
import particles
from particles import distributions, nested, smc_samplers

from benchmarks import numpy_factor


class Prior(distributions.ProbDist):
    dim = numpy_factor.NDIM

    def rvs(self, size: int) -> np.ndarray:
        return numpy_factor.sample(np.random.default_rng(1), size)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return numpy_factor.log_prior(x)


class Model(smc_samplers.StaticModel):
    n_evaluations = 0

    def loglik(self, theta: np.ndarray, t: None = None) -> np.ndarray:
        self.n_evaluations += len(theta)
        return numpy_factor.log_likelihood(theta["x"])


def seconds_an_evaluation() -> float:
    model = Model(prior=distributions.StructDist({"x": Prior()}))
    options = {"wastefree": False, "len_chain": 21, "ESSrmin": math.exp(-1), "eps": 1e-5}
    sampler = particles.SMC(fk=nested.NestedSamplingSMC(model=model, **options), N=1000)
    start = time.perf_counter()
    sampler.run()
    return (time.perf_counter() - start) / model.n_evaluations


if __name__ == "__main__":
    print(min(seconds_an_evaluation() for _ in range(2)))  # the first run compiles
