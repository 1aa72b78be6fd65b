"""Classical detectors."""

from zcnn.detectors import trellis
from zcnn.detectors.base import Detector
from zcnn.detectors.trellis import *  # noqa: F403

__all__ = ["Detector"]
__all__ += trellis.__all__
