"""The kinds of term that a formula can call. Importing a term's file is what makes it known."""

from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms import (  # noqa: F401
    areas,
    factors,
    field,
    groups,
    nugget,
    series,
    slopes,
    smooth,
    tensor_smooth,
)
from sivi_numpyro.terms.base import TERMS, Term


def term_for(call: Call) -> type[Term]:
    return next(kind for kind in TERMS[call.function] if kind.claims(call))


def functions() -> set[str]:
    """The names that a formula calls terms by."""
    return {*TERMS, "offset"} - {nugget.Nugget.function}
