"""Products of expressions as a model matrix."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from sivi_numpyro.formula import columns
from sivi_numpyro.formula.expression import Expression

# The design is dense, and so is the precision of its coefficients.
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Design:
    """The fixed part of a formula, frozen on a training table.

    Attributes:
        products: The texts of each term's factors; ["1"] is the intercept.
        factors: Those that are not plain numbers.
        names: The names of the matrix's columns.
    """

    products: list[list[str]]
    factors: list[Expression]
    names: list[str]

    @classmethod
    def learn(cls, products: list[list[str]], table: pd.DataFrame) -> "Design":
        """Fix the levels and transforms on `table`, which has no missing values in the columns used."""
        texts = dict.fromkeys(text for product in products for text in product if not _is_number(text))
        factors = [Expression.learn(text, table, factor=None) for text in texts]
        counts = {factor.text: len(factor.levels or []) for factor in factors}
        for factor in factors:
            if (count := counts[factor.text]) > MAX_COLUMNS or count == len(table) > 20:
                raise ValueError(
                    f"the factor {factor.name!r} has {count} levels in {len(table)} rows, too many for "
                    f"fixed effects; leave it out, or write (1 | {factor.text})"
                )
        design = cls(products, factors, [])
        width = sum(prod(max(counts.get(text, 0) - 1, 1) for text in product) for product in products)
        names = list(design._matrix(table.iloc[:1]).columns) if width <= MAX_COLUMNS else []
        if max(width, len(names)) > MAX_COLUMNS:
            raise ValueError(f"it gives {max(width, len(names))} coefficients; the limit is {MAX_COLUMNS}")
        return replace(design, names=names)

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """The model matrix, shape (n, len(names)), of rows that have no missing values."""
        matrix = self._matrix(table)
        if list(matrix.columns) != self.names:
            raise ValueError(f"formula: it gives the terms {list(matrix.columns)}; the fit has {self.names}")
        return matrix.to_numpy(np.float64).reshape(len(table), len(self.names))

    def finite(self, table: pd.DataFrame) -> np.ndarray:
        """The model matrix of training rows, where a value that is not finite is an error."""
        matrix = self(table)
        for name, bad in zip(self.names, ~np.isfinite(matrix.T), strict=True):
            if bad.any():
                raise ValueError(f"{name} is not a finite number in {columns.first_row(table.index, bad)}")
        return matrix

    def _matrix(self, table: pd.DataFrame) -> pd.DataFrame:
        """formulaic gets finished values to look up, and adds the contrasts and the products."""
        shown = {factor.text: self._shown(factor) for factor in self.factors}
        values = {shown[factor.text]: factor.for_formulaic(table) for factor in self.factors}
        terms = [
            Term(
                Factor(shown.get(text, text), eval_method="lookup" if text in shown else "literal")
                for text in p
            )
            for p in self.products
        ]
        try:
            with np.errstate(all="ignore"):
                spec = ModelSpec(formula=SimpleFormula(terms), na_action="ignore", output="pandas")
                return spec.get_model_matrix(pd.DataFrame(index=range(len(table))), context=values)
        except (FormulaicError, ValueError, TypeError) as error:
            raise ValueError(" ".join(str(error).split())) from None

    def _shown(self, factor: Expression) -> str:
        """A factor's name in the summary. A column keeps backticks if it could pass for something else."""
        starts = [f"{other.name}{mark}" for other in self.factors if other is not factor for mark in "[:"]
        twins = [other for other in self.factors if other.name == factor.name]
        is_column = factor.columns == [factor.name]
        clashes = factor.name in ("Intercept", "1") or len(twins) > 1 or factor.name.startswith(tuple(starts))
        return f"`{factor.name}`" if is_column and clashes else factor.name


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()
