"""The choice between dense and matrix-free Hessians. It depends on counted work alone."""

from jaxpen._methods.auto.constants import CONSTANTS
from jaxpen._methods.auto.continuation.sample import Sample
from jaxpen._methods.auto.dense_hessians import DenseHessians
from jaxpen._methods.auto.hessian_products import HessianProducts
from jaxpen._methods.auto.hessians import Hessians


def hessians_for(sample: Sample) -> Hessians:
    if sample.flat.sharp:
        return DenseHessians(sample)
    if sample.flat.n <= CONSTANTS.dense_hessian and (dense := DenseHessians(sample)).is_worthwhile:
        return dense
    return HessianProducts(sample)
