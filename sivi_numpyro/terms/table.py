"""The kinds of term that a formula can call. Importing a term's file is what makes it known."""

# ruff: noqa: F401
from sivi_numpyro.formula.parsing import Call
from sivi_numpyro.terms.areal import areas
from sivi_numpyro.terms.base import TERMS, Term
from sivi_numpyro.terms.fields import factors, field, nugget
from sivi_numpyro.terms.grouped import groups
from sivi_numpyro.terms.smooths import smooth, tensor_smooth
from sivi_numpyro.terms.time import series


def term_for(call: Call) -> type[Term]:
    return next(kind for kind in TERMS[call.function] if kind.claims(call))


def functions() -> set[str]:
    """The names that a formula calls terms by."""
    return {*TERMS, "offset"} - {nugget.Nugget.function}
