"""The HMMs read UFL as DOLFINx does, and keep what they have read."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import SELF, box, distance, nodal
from two_scale import TAU, by_node

import dolfinx_multiscale as dms
from dolfinx_multiscale.hmm.pointwise import Pointwise


class Random:
    """Draws smooth or piecewise smooth UFL in 2D, by shape."""

    def __init__(self, seed, scalars, vectors):
        self.rng, self.scalars, self.vectors = np.random.default_rng(seed), scalars, vectors

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def scalar(self, depth):
        if depth == 0:
            leaf = self.pick([*self.scalars, *[v[k] for v in self.vectors for k in range(2)]])
            return leaf * self.rng.uniform(0.5, 2) - self.rng.uniform(0, 1)
        s, v, m = (lambda f=f: f(depth - 1) for f in (self.scalar, self.vector, self.matrix))
        (i, j), x, k = ufl.indices(2), self.vectors[0], int(self.rng.integers(2))
        smooth = [ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, lambda f: ufl.bessel_J(1, f)]
        bounded = [ufl.exp, ufl.tan, ufl.sinh, ufl.cosh, ufl.asin, ufl.acos]

        def through_a_variable():
            w = ufl.variable(v())
            f = ufl.sin(w[0]) * (2 + w[1] ** 2)
            return f + self.pick([w[k], ufl.diff(f, w)[k]])

        def condition():
            order = [self.pick([ufl.lt, ufl.le, ufl.gt, ufl.ge])(s(), x[n]) for n in range(2)]
            return self.pick([ufl.And, ufl.Or])(order[0], ufl.Not(order[1]))

        return self.pick(
            [
                lambda: s() + s() * s(),
                lambda: s() / (2 + s() ** 2),
                lambda: self.pick(smooth)(s()),
                lambda: self.pick(bounded)(0.9 * ufl.sin(s())),
                lambda: self.pick([ufl.ln, ufl.sqrt])(1 + abs(s())) ** ufl.cos(s()),
                lambda: ufl.atan2(s(), s()) * ufl.sign(s()),
                lambda: self.pick([ufl.min_value, ufl.max_value])(s(), s()),
                lambda: ufl.conditional(condition(), s(), s()),
                lambda: (x[0] ** 2 * s()).dx(k),
                lambda: ufl.div(x[1] * v()),
                lambda: ufl.dot(v(), v()),
                lambda: self.pick([ufl.tr, ufl.det, lambda a: ufl.inner(a, a.T)])(m()),
                lambda: m()[i, j] * v()[i] * v()[j],
                through_a_variable,
            ]
        )()

    def vector(self, depth):
        if depth == 0:
            return self.pick(self.vectors)
        s, v, m = (lambda f=f: f(depth - 1) for f in (self.scalar, self.vector, self.matrix))
        x = self.vectors[0]
        return self.pick(
            [
                lambda: ufl.as_vector([s(), s()]),
                lambda: m() * v() - ufl.perp(v()) / 3,
                lambda: ufl.grad(x[0] * s()),
                lambda: ufl.variable(v()),
                lambda: ufl.conditional(s() < x[0], v(), ufl.elem_mult(v(), v())),
            ]
        )()

    def matrix(self, depth):
        a = ufl.outer(self.vector(depth), self.vector(0)) + ufl.diag(self.vector(0))
        regular = lambda a: ufl.inv(a.T * a + ufl.Identity(2))  # noqa: E731
        return self.pick([ufl.sym, ufl.skew, ufl.dev, ufl.cofac, ufl.variable, regular])(a)


@pytest.mark.serial
def test_random_expressions_have_the_values_of_dolfinx():
    domain, epsilon = box("triangle", 3, SELF), 0.37
    constants = fem.Constant(domain, 0.7), fem.Constant(domain, np.array([0.3, -1.1]))

    def medium(seed):
        return dms.TwoScale(
            lambda x, y: Random(seed, constants[:1], [x, y, constants[1]]).scalar(2), epsilon
        )

    fields = [medium(seed) for seed in range(24)]
    every = ufl.as_vector([ufl.SpatialCoordinate(domain)[k] for k in range(2)])
    every = ufl.as_vector([*every, *[field.resolved(domain) for field in fields]])
    plain = {"cffi_extra_compile_args": ["-O0"]}
    compiled = fem.Expression(every, np.array([[0.21, 0.33]]), SELF, jit_options=plain)
    values = compiled.eval(domain, np.arange(18, dtype=np.int32)).reshape(18, -1).T
    x = values[:2]
    for field, expected in zip(fields, values[2:]):
        for given in (field, field.resolved(domain)):
            found = Pointwise("a", given, domain)(x, x / epsilon)
            assert np.abs(found - expected).max() <= 1e-9 * (1 + np.abs(expected).max())


def product(x, y):
    Y = ufl.variable(y)
    return (2 + ufl.sin(TAU * Y[0])) * (5 + 4 * ufl.sin(TAU * Y[1]))


@pytest.mark.parametrize(
    ("function", "diagonal"),
    [
        # Harmonic means along an axis, times arithmetic means across it.
        (product, [5 * np.sqrt(3), 6]),
        (lambda x, y: 1 + (3 * x[0] ** 2).dx(0), [4, 4]),
        (lambda x, y: 2 + 0.01 / TAU * ufl.sin(TAU * y[0]).dx(0), [np.sqrt(3), 2]),
        (lambda x, y: ufl.max_value(10 * ufl.sqrt(-1 - x[0] - y[0]), 1), [1, 1]),
    ],
)
def test_variables_derivatives_and_nan(function, diagonal):
    a, macro = dms.TwoScale(function, 0.01), box("quadrilateral", 1)
    space = dms.fd_hmm_space(macro, a, boundary=dms.Boundary())
    assert distance(by_node(space.a0)[1], np.diag(diagonal)) < 5e-3
    cell = box("quadrilateral", 32)
    assert distance(dms.homogenize(cell, a, x=[0.5, 0.5]).a0, np.diag(diagonal)) < 5e-3


def test_reconstruct_keeps_the_medium_of_the_build():
    macro, window, fine = box("interval", 4), box("interval", 50), box("interval", 64)
    size, live = fem.Constant(macro, 1.0), [1.0]
    layers = dms.raster(fine, np.tile([1, 1, 9, 9], 16))
    media = [
        dms.TwoScale(lambda x, y: 1.1 + size * ufl.sin(TAU * y[0]), 1 / 16),
        layers,
        lambda x: 1.1 + live[0] * np.sin(16 * TAU * x[0]),
    ]
    spaces = [dms.fe_hmm_space(macro, a, delta=1 / 16) for a in media]
    u = dms.solve_static(spaces[0], 1.0)
    before = [nodal(space.reconstruct(u, window))[1] for space in spaces]
    size.value, layers.x.array[:], live[0] = 0.1, 1.0, 0.1
    for space, values in zip(spaces[:2], before):
        assert distance(nodal(space.reconstruct(u, window))[1], values) == 0
    with pytest.raises(ValueError, match="other values now than when the space was built"):
        spaces[2].reconstruct(u, window)
