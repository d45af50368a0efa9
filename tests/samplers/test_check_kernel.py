"""`check_kernel` passes right kernels and fails each usual mistake, on models of every kind."""

import numpy as np
import pytest
from known_answers import bump
from own_kernels import Ring, crank_nicolson, normal_model, spread, walk, without_ratio
from scipy import stats

import nsmc_lib as nsmc

RING = Ring(6, 3, 0.7)
NORMAL, WIDE = normal_model(2)[0], normal_model(100)[0]
SKEWED = nsmc.Model(lambda x: -x[:, 0] * x[:, 1], [stats.expon(), stats.uniform()], vectorized=True)
MOSTLY_ZERO = nsmc.Model(
    lambda x: np.where(x[:, 0] > 1, -x[:, 0], -np.inf), stats.norm(), vectorized=True
)
CUBE = nsmc.Model(NORMAL.log_likelihood, nsmc.UnitCube(stats.norm.ppf, 2), vectorized=True)
COIN = nsmc.Model(lambda x: 3 * x[:, 0], stats.bernoulli(0.3), vectorized=True)


def gibbs_for(log_factor):
    """Gibbs steps on the ring, aimed at log_factor(target, log L) in place of the target."""

    def move(rng, x, log_likelihoods, target):
        class Other:
            def log_factor(self, log_l):
                return log_factor(target, log_l)

        return RING.gibbs(rng, x, log_likelihoods, Other())

    return nsmc.Transition(move)


def gibbs_returning(change):
    def move(rng, x, log_likelihoods, target):
        x, new, spent = RING.gibbs(rng, x, log_likelihoods, target)
        return x, change(new, log_likelihoods), spent

    return nsmc.Transition(move)


def walk_without_the_prior(rng, x, log_likelihoods, target):
    new = NORMAL.log_likelihood(y := walk(rng, x))
    take = target.log_factor(new) - target.log_factor(log_likelihoods) > -rng.exponential(
        size=len(x)
    )
    return np.where(take[:, None], y, x), np.where(take, new, log_likelihoods), len(x)


def one_drifting_coordinate(rng, x):
    y, log_ratio = crank_nicolson(rng, x)
    return y, log_ratio - 0.5 * (y[:, 57] ** 2 - x[:, 57] ** 2)


def all_but_the_last_spin(rng, x):
    x[:, :-1] = RING.recolour(rng, x[:, :-1])
    return x


RIGHT = {
    "symmetric, discrete": (RING.model, nsmc.Metropolis(RING.recolour)),
    "asymmetric, discrete": (RING.model, nsmc.Metropolis(RING.favour_zero)),
    "Gibbs": (RING.model, nsmc.Transition(RING.gibbs)),
    "two states": (COIN, nsmc.Metropolis(lambda rng, x: 1 - x)),
    "a hundred dimensions": (WIDE, nsmc.Metropolis(crank_nicolson)),
    "tuned": (SKEWED, nsmc.Metropolis(walk, spread)),
    "mostly zero": (MOSTLY_ZERO, nsmc.Metropolis(walk)),
    "in the cube": (CUBE, nsmc.Metropolis(walk, spread)),
    "our random walk": (SKEWED, nsmc.RandomWalk()),
    "our coordinate walk": (bump(), nsmc.CoordinateWalk(0.3)),
    "our independence kernel": (SKEWED, nsmc.Independence()),
}
WRONG = {
    "no ratio, discrete": (
        RING.model,
        nsmc.Metropolis(without_ratio(RING.favour_zero)),
        "Hastings",
    ),
    "no ratio, continuous": (NORMAL, nsmc.Metropolis(without_ratio(crank_nicolson)), "Hastings"),
    "no ratio in one coordinate of 100": (WIDE, nsmc.Metropolis(one_drifting_coordinate), "57"),
    "no prior": (NORMAL, nsmc.Transition(walk_without_the_prior), "leaves out the prior"),
    "ties always kept": (
        RING.model,
        gibbs_for(
            lambda t, log_l: (t._replace(tie=0) if hasattr(t, "tie") else t).log_factor(log_l)
        ),
        "not invariant",
    ),
    "no temperature": (
        RING.model,
        gibbs_for(lambda t, log_l: t.log_factor(log_l) if hasattr(t, "tie") else log_l),
        "not invariant",
    ),
    "no threshold": (RING.model, gibbs_for(lambda t, log_l: 0 * log_l), "Keep the old point"),
    "stale log L": (RING.model, gibbs_returning(lambda new, old: old), "points that it returns"),
    "log L off in its last digit": (
        RING.model,
        gibbs_returning(lambda new, old: np.nextafter(new, np.inf)),
        "every digit",
    ),
    "proposes no change": (NORMAL, nsmc.Metropolis(lambda rng, x: x), "hardly moves"),
    "always rejected": (NORMAL, nsmc.Metropolis(lambda rng, x: walk(rng, x, 1e3)), "hardly moves"),
    "idle": (RING.model, nsmc.Transition(lambda rng, x, log_l, t: (x, log_l, 0)), "hardly moves"),
    "misses a coordinate": (RING.model, nsmc.Metropolis(all_but_the_last_spin), "x[:, 5]"),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_kernel_passes(name):
    check = nsmc.check_kernel(*RIGHT[name], seed=1, n_particles=2000)
    assert check.passed, check
    assert "Threshold" in str(check) and "Temperature" in str(check) and "FAILED" not in str(check)


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_kernel_fails_with_its_cause(name):
    model, kernel, cause = WRONG[name]
    check = nsmc.check_kernel(model, kernel, seed=1, n_particles=2000)
    assert not check.passed and not check
    assert cause in check.faults[0] and check.faults[0] in str(check)


def test_the_p_values_of_a_right_kernel_are_not_too_small():
    kernel = nsmc.Metropolis(RING.favour_zero)
    checks = [
        nsmc.check_kernel(RING.model, kernel, seed=s, n_particles=100, n_steps=4) for s in range(40)
    ]
    p_values = np.array(
        [float(p[: p.index(")")]) for c in checks for p in str(c).split("p = ")[1:]]
    )
    small = int(np.sum(p_values < 0.1))
    assert stats.binomtest(small, p_values.size, 0.1, alternative="greater").pvalue > 1e-5
    assert all(checks) and p_values.size >= 160


def test_a_likelihood_of_zero_is_refused():
    model = nsmc.Model(lambda x: np.full(len(x), -np.inf), stats.norm(), vectorized=True)
    with pytest.raises(nsmc.ModelError, match="zero"):
        nsmc.check_kernel(model, nsmc.Metropolis(walk), seed=1)


def test_no_kernel_and_a_list_from_propose_are_explained():
    model = nsmc.Model(lambda x: -x @ x, nsmc.UnitCube(abs, 2))
    with pytest.raises(ValueError, match="kernel to test"):
        nsmc.check_kernel(model, None, seed=1)
    listed = nsmc.Metropolis(lambda rng, x: [x, np.zeros(len(x))])
    with pytest.raises(ValueError, match=r"\(y, log_ratio\).*not a list of 2"):
        nsmc.check_kernel(model, listed, seed=1, n_particles=100)


def test_a_proposal_of_nan_is_named_and_no_target_is_called_ok():
    check = nsmc.check_kernel(bump(), nsmc.Metropolis(lambda rng, x: x * np.nan), seed=1)
    assert "proposes NaN" in check.faults[0] and ": ok" not in repr(check)
