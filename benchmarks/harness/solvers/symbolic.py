"""A problem's terms in SymPy, for the packages that take their equations as text."""

import sympy

from ..problems import Kinetics


def symbolic_terms(kinetics: Kinetics) -> tuple[list[sympy.Expr], sympy.Expr]:
    """Return the reactions and the mobility."""
    fields = sympy.symbols(list(kinetics.fields))
    return list(kinetics.reactions(*fields)), kinetics.mobility(fields[-1])
