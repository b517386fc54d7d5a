"""The oracle for each kind of term."""

from typing import Any

from jaxpen._problem.every_row import EveryRow
from jaxpen._problem.tail import Tail
from jaxpen._problem.terms import outer_of
from jaxpen._terms.row_limit import RowLimit
from jaxpen._terms.statistic import FunctionOfMeans
from jaxpen._terms.tails import ChanceOracle, CVaROracle
from jaxpen._terms.term import TermOracle


def oracle_for(term: Any, *role: Any) -> TermOracle:
    if isinstance(term, EveryRow):
        return RowLimit(term, *role)
    outer = outer_of(term)
    if isinstance(outer, Tail):
        return (ChanceOracle if outer.is_chance else CVaROracle)(term, *role)
    return (TermOracle if outer is None else FunctionOfMeans)(term, *role)
