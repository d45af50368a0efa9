"""The independent parts of a prior, and how each kind of SciPy distribution becomes one.

A *normal score* is the z with Phi(z) = F(x). In scores every prior is standard normal, whatever
its scale, bounds or tails. Points are rows here.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from nsmc_lib import _moved
from nsmc_lib.checks import ModelError
from nsmc_lib.model.counts import Counts

Map = Callable[[np.ndarray], np.ndarray]
_LARGEST = 1e300  # stands for a quantile that overflows
_NO_VARIANCE = 1e-14  # a correlation matrix's eigenvalues below this times d count as zero
_NEW_DIRECTION = 1e-10  # a unit row with a smaller residual adds no new direction
_OFF_PLANE = 1e-8  # the relative error allowed in a linear constraint
_WAYS_ROUND = {
    "wishart": "give Cholesky's factor a `chi` diagonal and normal entries below it",
    "fisher": "give it angles, marked `periodic`, and put the density into the likelihood",
}


def unchanged(value: Any, *_: Any) -> Any:
    return value


@dataclass(frozen=True)
class Block:
    """`width` adjacent coordinates of the space that the samplers explore."""

    width: int
    sample: Callable[[np.random.Generator, int], np.ndarray]
    log_density: Map
    from_scores: Map | None = None  # None if there is no quick and accurate quantile function
    values: Map = unchanged  # maps the coordinates to what the likelihood sees
    is_normalised: bool = True
    in_parameters: "Block | None" = None  # the same prior, with `values` as its coordinates
    full_rank: "Block | None" = None  # the same prior in its free coordinates, if it is singular
    coordinates: Map | None = None  # the inverse of `values`, if `values` is not elementwise
    in_scores: "Block | None" = None  # a multivariate normal, as independent standard ones

    __setstate__ = _moved.set_state


def repeated(block: Block, times: int) -> Block:
    """Independent copies of a block whose coordinates are its values, evaluated in one call."""

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        return block.sample(rng, n * times).reshape(n, times * block.width)

    def log_density(x: np.ndarray) -> np.ndarray:
        return block.log_density(x.reshape(-1, block.width)).reshape(len(x), times).sum(axis=1)

    return Block(times * block.width, sample, log_density)


def standard_normal(width: int, values: Map = unchanged) -> Block:
    def log_density(z: np.ndarray) -> np.ndarray:
        return -0.5 * ((z * z).sum(axis=1) + width * np.log(2 * np.pi))

    return Block(width, lambda rng, n: rng.standard_normal((n, width)), log_density, None, values)


def scored(block: Block, times: int) -> Block:
    """Independent copies of a block that has a quantile function, in their normal scores."""

    def values(z: np.ndarray) -> np.ndarray:
        return block.from_scores(z.reshape(-1, block.width)).reshape(z.shape)  # type: ignore[misc]

    return standard_normal(times * block.width, values)


def _through_scores(width: int, values: Map, log_density: Map) -> Block:
    """A prior that moves as standard normal scores. `log_density` is that of its values."""

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        return values(rng.standard_normal((n, width)))

    in_parameters = Block(values(np.zeros((1, width))).shape[1], sample, log_density)
    return replace(standard_normal(width, values), in_parameters=in_parameters)


def _fixed(value: float) -> Block:
    return _through_scores(
        0, lambda z: np.full((len(z), 1), value), lambda x: np.where(x[:, 0] == value, 0.0, -np.inf)
    )


def uniform(low: Any, high: Any, width: int = 1) -> Block:
    def log_density(x: np.ndarray) -> np.ndarray:
        return np.where((x > low) & (x < high), -np.log(high - low), -np.inf).sum(axis=1)

    def from_scores(z: np.ndarray) -> np.ndarray:
        tail = (high - low) * special.ndtr(-np.abs(z))
        return np.clip(np.where(z < 0, low + tail, high - tail), *_just_inside(low, high))

    return Block(width, lambda rng, n: rng.uniform(low, high, (n, width)), log_density, from_scores)


def block_of(name: str, given: Any) -> Block:
    """Convert one entry of a prior's dict or list to a Block."""
    from scipy import stats

    problem, kind = f"The prior of parameter {name!r}", type(given).__name__
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return _fixed(float(given))
    if isinstance(given, stats.gaussian_kde):
        return Block(given.d, lambda rng, n: given.resample(n, rng).T, lambda x: given.logpdf(x.T))
    is_own_family = isinstance(given, stats.rv_continuous | stats.rv_discrete) and not given.numargs
    if is_own_family and getattr(stats, given.name, None) is not given:  # a histogram, say
        given = given()
    if not (hasattr(given, "logpdf") or hasattr(given, "logpmf")):
        raise ModelError(
            f"{problem} is not a SciPy distribution or a finite number. For a range, write "
            "stats.uniform(low, high - low). For a prior transform, use UnitCube(transform, ndim)."
        )
    if callable(given):
        raise ModelError(f"{problem} is not frozen: write stats.norm(0, 1), not stats.norm")
    way_round = next((way for word, way in _WAYS_ROUND.items() if word in kind), None)
    is_vector_of_counts = _is_discrete(given) and not hasattr(given, "support")
    if way_round or "matrix" in kind or is_vector_of_counts:
        raise ModelError(
            f"{problem} draws matrices, directions or vectors of counts, whose entries can't move "
            f"freely. Build it from free parameters: {way_round or 'use a UnitCube, say'}."
        )
    is_von_mises = getattr(getattr(given, "dist", None), "name", None) == "vonmises"
    if is_von_mises and np.any(_location_and_scale(given)[1] != 1):
        raise ModelError(
            f"{problem} has a scale, with which SciPy's draws and density disagree. Leave it out, "
            "and rescale the angle in the likelihood."
        )
    try:
        with np.errstate(all="ignore"):
            block = _dirichlet(given.alpha) if kind == "dirichlet_frozen" else _any_other(given)
            draws = block.sample(np.random.default_rng(0), 64)
            usable = np.all(block.log_density(draws).reshape(64) > -np.inf)
            usable &= np.isfinite(block.values(draws[: 64 if block.width < 100 else 2])).all()
    except Exception as error:
        raise ModelError(f"{problem} can't be sampled and evaluated: {error}") from error
    if not usable:
        raise ModelError(f"{problem} has zero density at its own draws; check its arguments")
    return block


def _is_discrete(given: Any) -> bool:
    # SciPy's newer random variables have both methods.
    bases = [base.__name__ for base in type(given).__mro__]
    return not hasattr(given, "logpdf") or "DiscreteDistribution" in bases


def _any_other(given: Any) -> Block:
    if hasattr(given, "support") and np.isnan(np.array(given.support(), dtype=float)).any():
        raise ValueError("its arguments are invalid")  # SciPy's newer kinds only return NaN
    if _is_discrete(given):
        counts = Counts(given)
        return _through_scores(counts.width, counts, counts.log_density)
    is_elementwise = hasattr(given, "support")
    shape = np.shape(given.support()[0]) if is_elementwise else ()
    family = getattr(given, "dist", None)
    name = getattr(family, "name", None) if type(family).__module__.startswith("scipy") else None

    def sample(rng: np.random.Generator, n: int) -> np.ndarray:
        if name in ("wrapcauchy", "vonmises_line"):  # SciPy wraps at 2 pi after loc and scale
            loc, scale = _location_and_scale(given)
            keywords = given.kwds | {"loc": 0, "scale": 1, "size": (n, *shape), "random_state": rng}
            return np.reshape(loc + scale * given.dist.rvs(*given.args[:1], **keywords), (n, -1))
        if hasattr(given, "rvs"):
            return np.reshape(given.rvs(size=(n, *shape), random_state=rng), (n, -1))
        return np.reshape(given.sample(n, rng=rng), (n, -1))

    def log_density(x: np.ndarray) -> np.ndarray:
        values = given.logpdf(x)
        if name == "vonmises":  # SciPy's density is periodic, but its draws lie within +/- pi
            values = np.where(np.abs(x) <= np.pi, values, -np.inf)
        return np.reshape(values, (len(x), -1)).sum(axis=1)

    width = sample(np.random.default_rng(0), 64).shape[1]
    if not is_elementwise:
        is_scipys = type(given).__module__.startswith("scipy")
        block = Block(width, sample, log_density, is_normalised=is_scipys)
        return _with_full_rank(given, block) if is_scipys else block
    # A call to SciPy costs 50 microseconds, so the two commonest families are written out.
    if name == "uniform":
        low, high = given.support()
        box = uniform(low, high, width)
        return Block(width, sample, box.log_density, box.from_scores)
    if name == "norm":
        mean, sd = _location_and_scale(given)

        def log_normal_density(x: np.ndarray) -> np.ndarray:
            z = (x - mean) / sd
            return (-0.5 * z * z - np.log(sd * np.sqrt(2 * np.pi))).sum(axis=1)

        return Block(width, sample, log_normal_density, lambda z: mean + sd * z)
    if not _is_quick(given):
        return Block(width, sample, log_density)
    quantiles = _quantiles(given)
    outer, far, further = (quantiles(np.full((2, width), z) * [[-1], [1]]) for z in (6, 8.5, 9))
    if np.any((np.abs(outer) >= _LARGEST) | (np.abs(outer) <= 1 / _LARGEST)):
        # Its own draws would overflow, or round to zero.
        return _through_scores(width, quantiles, log_density)
    lacks_tail = np.any((far == further) & (np.abs(far) >= _LARGEST) & (np.abs(outer) < 1e50))
    return Block(width, sample, log_density, None if lacks_tail else quantiles)


def _with_full_rank(given: Any, block: Block) -> Block:
    """A normal or t is a linear map of a standard one, with fewer coordinates if singular."""
    from scipy import stats

    is_t = type(given).__name__ == "multivariate_t_frozen"
    matrix = given.shape_info if is_t else getattr(given, "cov_object", None)
    if matrix is None or (is_t and matrix.rank == block.width):
        return block
    mean, covariance = (given.loc, given.shape) if is_t else (given.mean, given.cov)
    sd = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance / sd / sd[:, None]))
    is_kept = variances > _NO_VARIANCE * len(sd)
    unit_root = _in_echelon_form(axes[:, is_kept] * np.sqrt(variances[is_kept]))
    root = sd[:, None] * unit_root
    width = root.shape[1]

    def values(z: np.ndarray) -> np.ndarray:
        return mean + np.einsum("ij,kj->ik", z, root)

    if matrix.rank == block.width:
        return replace(block, in_scores=standard_normal(width, values))
    free = standard_normal(width)
    if is_t and width and given.df < np.inf:
        free = _any_other(stats.multivariate_t(np.zeros(width), df=given.df))
    inverse = np.linalg.pinv(unit_root) / np.where(sd > 0, sd, np.inf)

    def coordinates(x: np.ndarray) -> np.ndarray:
        return (x - mean) @ inverse.T

    def log_density(x: np.ndarray) -> np.ndarray:
        z = coordinates(x)
        is_on = (np.abs(values(z) - x) <= _OFF_PLANE * (sd + np.abs(x - mean))).all(axis=1)
        return np.where(is_on, free.log_density(z), -np.inf)

    in_parameters = Block(block.width, lambda rng, n: values(free.sample(rng, n)), log_density)
    flat = replace(free, values=values, in_parameters=in_parameters, coordinates=coordinates)
    # SciPy's singular t has the wrong exponent, and its normal can reject its own draws.
    draws = block.sample(np.random.default_rng(0), 1000)
    is_usable = not is_t and np.all(block.log_density(draws) > -np.inf)
    return replace(block, full_rank=flat) if is_usable else flat


def _location_and_scale(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read them from the arguments, since `std` would square the scale, which may underflow."""
    values = {"loc": 0.0, "scale": 1.0} | given.kwds
    values |= dict(zip(("loc", "scale"), given.args[given.dist.numargs :], strict=False))
    return np.asarray(values["loc"], dtype=float), np.asarray(values["scale"], dtype=float)


def _is_quick(given: Any) -> bool:
    """Whether the family has its own quantile function. SciPy's fallback takes 1 ms a point."""
    if not hasattr(given, "dist"):
        return hasattr(given, "icdf") and not hasattr(given, "components")
    owner = next(base for base in type(given.dist).__mro__ if "_ppf" in vars(base))
    is_inherited = owner.__name__ in ("rv_continuous", "rv_discrete")
    return not is_inherited and "vonmises" not in given.dist.name


def _just_inside(low: Any, high: Any) -> tuple[Any, Any]:
    inside = np.nextafter(low, high), np.nextafter(high, low)
    return np.fmax(inside[0], -_LARGEST), np.fmin(inside[1], _LARGEST)


def _quantiles(given: Any) -> Map:
    lower, upper = (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
    low, high = _just_inside(*given.support())

    def from_scores(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, -37, 37)
        is_high = z > 2.5  # where 1 - Phi(z) would lose digits
        with np.errstate(all="ignore"):
            x = np.array(lower(special.ndtr(np.minimum(z, 2.5))), dtype=float)
            if (rows := is_high.any(axis=1)).any():
                x[is_high] = upper(special.ndtr(-np.maximum(z[rows], 2.5)))[is_high[rows]]
        return np.clip(np.where(np.isnan(x), np.where(z > 0, high, low), x), low, high)

    return from_scores


def _dirichlet(alpha: np.ndarray) -> Block:
    """A Dirichlet prior by stick-breaking: each part takes a beta share of what is left."""
    from scipy import stats

    later = alpha[::-1].cumsum()[::-1][1:]
    taken = _quantiles(stats.beta(alpha[:-1], later))
    left = _quantiles(stats.beta(later, alpha[:-1]))

    def values(z: np.ndarray) -> np.ndarray:
        shares, ones = taken(z), np.ones((len(z), 1))
        rests = 1 - shares
        if (rows := (rests < 1e-4).any(axis=1)).any():  # where the difference loses digits
            rests[rows] = left(-z[rows])
        return np.hstack([shares, ones]) * np.hstack([ones, rests.cumprod(axis=1)])

    def log_density(x: np.ndarray) -> np.ndarray:
        is_inside = (x >= 0).all(axis=1) & (np.abs(x.sum(axis=1) - 1) < _OFF_PLANE)
        log_beta = special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
        powers = (alpha - 1) * np.log(np.maximum(x, 1 / _LARGEST))
        return np.where(is_inside, powers.sum(axis=1) - log_beta, -np.inf)

    def coordinates(x: np.ndarray) -> np.ndarray:
        x = np.maximum(x, 1 / _LARGEST)
        remaining = x[:, ::-1].cumsum(axis=1)[:, ::-1]
        below = special.betainc(alpha[:-1], later, x[:, :-1] / remaining[:, :-1])
        above = special.betainc(later, alpha[:-1], remaining[:, 1:] / remaining[:, :-1])
        tail = np.maximum(np.minimum(below, above), 1 / _LARGEST)
        return np.where(below < above, 1, -1) * special.ndtri(tail)

    return replace(_through_scores(alpha.size - 1, values, log_density), coordinates=coordinates)


def _in_echelon_form(root: np.ndarray) -> np.ndarray:
    """Rotate the root so that each row adds at most one direction to the rows above it.

    Eigenvectors can differ between machines, and a checkpoint needs the same coordinates on all.
    """
    basis = np.empty((0, root.shape[1]))
    for row in root:
        for _ in range(2):  # the second pass corrects the first one's rounding error
            row = row - basis @ row @ basis
        if np.linalg.norm(row) > _NEW_DIRECTION:
            basis = np.vstack([basis, row / np.linalg.norm(row)])
    return root @ basis.T
