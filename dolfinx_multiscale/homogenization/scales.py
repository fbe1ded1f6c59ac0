"""A ``TwoScale`` with its two variables apart, and UFL reduced to plain arithmetic."""

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_multiscale.common.geometry import SIMPLICES
from dolfinx_multiscale.model.media import TwoScale


def differentiated(value: Expr, substitutes: dict[Expr, Expr] | None = None) -> Expr:
    """An expression with its derivatives taken, then some nodes replaced and no variable left.

    A variable is replaced by naming its label. The others are dropped, since UFL's
    ``expand_indices`` gives all components of one the value of the first that it meets.
    """
    value, done = expand_derivatives(value), dict(substitutes or {})
    for node in unique_post_traversal(value):
        operands = [done[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Variable):
            inner, label = operands
            done[node] = inner if isinstance(label, classes.Label) else label
        elif node not in done:
            same = all(new is old for new, old in zip(operands, node.ufl_operands))
            done[node] = node if same else node._ufl_expr_reconstruct_(*operands)
    return done[value]


def frozen_at(name: str, field: TwoScale, slow: Expr, fast: Expr) -> Expr:
    """``field`` for any two vectors, with its derivatives as a resolved space reads them.

    They are those of ``a(x, x / epsilon)``, and must be taken before ``x`` becomes a constant.
    """
    d = len(slow)
    x = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", SIMPLICES[d - 1], 1, shape=(d,))))
    y = ufl.variable(x / field.epsilon)
    try:
        return differentiated(field.at(x, y), {x: slow, y.label(): fast})
    except IndexError as error:
        raise ValueError(f"{name} does not fit a mesh in {d}D: {error}") from None
