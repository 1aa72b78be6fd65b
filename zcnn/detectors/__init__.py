"""Classical detectors."""

from zcnn.detectors import trellis
from zcnn.detectors.base import Detector
from zcnn.detectors.lmmse import LMMSE
from zcnn.detectors.trellis import *  # noqa: F403
from zcnn.detectors.vamp import VAMP

__all__ = ["LMMSE", "VAMP", "Detector"]
__all__ += trellis.__all__
