"""The library's precision models: the only classes that a file can name."""

from scalegmrf.precision.adaptive_graph import AdaptiveGraph
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.debiased import DebiasedGlasso
from scalegmrf.precision.dense import Dense
from scalegmrf.precision.diagonal import Diagonal, Spherical
from scalegmrf.precision.glasso import Glasso
from scalegmrf.precision.known_support import KnownSupport
from scalegmrf.precision.low_rank import LowRank
from scalegmrf.precision.shared_graph import SharedGraph
from scalegmrf.precision.tied import Tied

MODELS: dict[str, type[PrecisionModel]] = {
    "AdaptiveGraph": AdaptiveGraph,
    "DebiasedGlasso": DebiasedGlasso,
    "Dense": Dense,
    "Diagonal": Diagonal,
    "Glasso": Glasso,
    "KnownSupport": KnownSupport,
    "LowRank": LowRank,
    "SharedGraph": SharedGraph,
    "Spherical": Spherical,
    "Tied": Tied,
}
"""By the name that files hold. The conformance suite runs over them all."""
