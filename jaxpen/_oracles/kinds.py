"""The oracle for each kind of term."""

from typing import Any

from jaxpen._oracles.statistic import FunctionOfMeans
from jaxpen._oracles.term import TermOracle
from jaxpen._problem.terms import outer_of


def oracle_for(term: Any, *role: Any) -> TermOracle:
    return (TermOracle if outer_of(term) is None else FunctionOfMeans)(term, *role)
