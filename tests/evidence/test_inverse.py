"""Parameters are mapped back to the coordinates that gave them, or the cause is named."""

import numpy as np
import pytest
from known_answers import assert_law
from own_priors import SUM_TO_ZERO, conditional, never, simplex
from published_models import DEFINITIONS
from scipy import special, stats

import nsmc_lib as nsmc
from nsmc_lib.evidence.advice import sorted_parameters
from nsmc_lib.evidence.core.coordinates import Coordinates
from nsmc_lib.evidence.start.inverse import to_scores
from nsmc_lib.model import full_rank_space

SCHOOLS = DEFINITIONS["eight schools"][1]


def cube(transform, ndim, **options):
    return nsmc.Model(never, nsmc.UnitCube(transform, ndim), **options)


def normalised_gammas(u):
    return np.log(u) / np.log(u).sum()


def sorted_with_weights(u):
    order = np.argsort(u[:3])
    return np.r_[u[:3][order], u[3:][order]]


ONE_TO_ONE = {
    "SciPy": nsmc.Model(
        never,
        [stats.norm([1, 2], 3), 2.5, stats.loguniform(1e-20, 1), stats.beta(2, 3), stats.t(1)]
        + [stats.dirichlet([0.3, 2, 5]), SUM_TO_ZERO, stats.uniform(0, 6), stats.vonmises(2)],
        periodic=["x12"],
    ),
    "Prior": nsmc.Model(never, conditional(True)),
    "simplex": nsmc.Model(never, simplex()),
    "schools": nsmc.Model(never, SCHOOLS, vectorized=True),
    "schools, one at a time": cube(lambda u: SCHOOLS.transform(u[None])[0], 10),
    "derived columns": cube(lambda u: [u[0] * u[1], 10 ** (60 * u[0] - 30), 7, 1e6 + u[1]], 2),
    "an angle": cube(lambda u: [6 * u[0], special.ndtri(u[1])], 2, periodic=["x0"]),
}
MANY_TO_ONE = {
    "counts": nsmc.Model(never, [stats.poisson(3), stats.binom([5, 900], 0.5), stats.zipf(2)]),
    "counts in a cube": cube(lambda u: [u[0], np.floor(5 * u[0] * u[1]), u[2] < 0.3], 3),
    "sorted": cube(np.sort, 4),
    "normalised gammas": cube(normalised_gammas, 3),
}


def there_and_back(model, n, centre=0.0, sd=1.0):
    space, rng = full_rank_space(model), np.random.default_rng(0)
    coordinates = Coordinates(space, None)
    z = coordinates.space.sample(rng, n).T
    z[coordinates.scores] = centre + sd * z[coordinates.scores]
    rows = space.to_parameters(coordinates.to_model(z).T)
    back = to_scores(space, rows, rng, coordinates.scores)
    return z, back, rows, space.to_parameters(coordinates.to_model(back).T)


@pytest.mark.parametrize("name", ONE_TO_ONE)
@pytest.mark.parametrize(("n", "centre", "sd"), [(300, 0, 1), (100, -3, 1e-4), (1, 2, 0.1)])
def test_scores_are_recovered(name, n, centre, sd):
    z, back, _, _ = there_and_back(ONE_TO_ONE[name], n, centre, sd)
    assert np.all(0.01 * (z.std(axis=1) if n > 1 else sd) > np.abs(back - z).T)


@pytest.mark.parametrize("name", MANY_TO_ONE)
def test_where_many_scores_give_a_row_one_is_drawn(name):
    _, back, rows, again = there_and_back(MANY_TO_ONE[name], 300)
    np.testing.assert_allclose(again, rows, atol=0.005)
    for scores in back:
        assert_law(scores, special.ndtr)


def test_a_count_whose_law_depends_on_a_parameter():
    model = cube(lambda u: [30 * u[0], np.floor(30 * u[0] + 5 * u[1])], 2)
    _, _, rows, again = there_and_back(model, 100)
    np.testing.assert_allclose(again, rows, atol=0.05)


def test_few_jacobians_are_inverted(monkeypatch):
    sizes, pinv = [], np.linalg.pinv
    monkeypatch.setattr(np.linalg, "pinv", lambda a, **k: sizes.append(len(a)) or pinv(a, **k))
    z, back, _, _ = there_and_back(cube(lambda u: 20 * u - 10, 30, vectorized=True), 500, sd=0.1)
    assert np.abs(back - z).max() < 1e-3 and sum(sizes) < 100


@pytest.mark.parametrize(
    ("prior", "row", "message"),
    [
        ([stats.norm(), stats.expon()], [1, -0.001], "'x1' is -0.001, which lies outside"),
        ([stats.norm(), stats.poisson(3)], [1, 2.5], "'x1' is 2.5, which is no value"),
        ([stats.norm(), 3], [1, 2], "'x1' is 2, which differs from its fixed value, 3"),
        (stats.dirichlet([1, 1]), [0.5, 0.7], "constraint"),
        (SUM_TO_ZERO, [1, 1, 1], "constraint"),
        (conditional(True), [40, 45], "'x1' is 45, which lies outside"),
        (nsmc.UnitCube(lambda u: 5 * u, 2), [1, 5.5], "'x1' is 5.5, which lies outside"),
        (nsmc.UnitCube(lambda u: [u[0], u[0] ** 2], 1), [0.5, 0.6], "can't be mapped.*Derived"),
    ],
)
@pytest.mark.parametrize("n_good", [0, 10])
def test_a_row_outside_the_prior_is_refused(prior, row, message, n_good):
    space, rng = full_rank_space(nsmc.Model(never, prior)), np.random.default_rng(0)
    rows = np.vstack([space.to_parameters(space.sample(rng, 10))[:n_good], row])
    with pytest.raises(ValueError, match=message):
        to_scores(space, rows, rng, Coordinates(space, None).scores)


@pytest.mark.parametrize("prior", [stats.uniform([0, 0], 5), nsmc.UnitCube(lambda u: 5 * u, 2)])
def test_a_best_fit_on_the_edge_is_just_inside(prior):
    space = full_rank_space(nsmc.Model(never, prior))
    z = to_scores(space, [[0, 5]], np.random.default_rng(0), [0, 1])[:, 0]
    assert -8 <= z[0] < -4 and 4 < z[1] <= 8


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (cube(np.sort, 7), 7),
        (cube(lambda u: np.r_[u[0], np.sort(special.ndtri(u[1:4])), np.sort(u[4:])], 6), 3),
        (cube(lambda u: np.diff(np.sort(u), prepend=0, append=1), 4, vectorized=True), 4),
        (cube(sorted_with_weights, 6), 3),
        (cube(lambda u: u[:1], 4), 0),
        (cube(np.cumsum, 4), 0),
        (cube(normalised_gammas, 4), 0),
        (ONE_TO_ONE["schools"], 0),
        (ONE_TO_ONE["SciPy"], 0),
    ],
)
def test_sorting_is_recognised(model, expected):
    assert sorted_parameters(model) == expected


def test_a_singular_priors_coordinates_do_not_depend_on_its_eigenvectors(monkeypatch):
    def parameters():
        prior = stats.multivariate_normal(cov=np.eye(3) - 1 / 3, allow_singular=True)
        return full_rank_space(nsmc.Model(lambda x: 0.0, prior)).to_parameters(np.eye(2))

    def turned(matrix, eigh=np.linalg.eigh):  # two eigenvalues are equal, so this is as right
        values, axes = eigh(matrix)
        return values, axes @ np.array([[1, 0, 0], [0, 0.6, -0.8], [0, 0.8, 0.6]])

    expected = parameters()
    monkeypatch.setattr(np.linalg, "eigh", turned)
    np.testing.assert_allclose(parameters(), expected, atol=1e-12)
