"""Channel codes, turbo equalization and HARQ."""

from zcnn.coding.base import Code
from zcnn.coding.blocks import Blocks, Reception
from zcnn.coding.harq import Harq
from zcnn.coding.scheme import Scheme

__all__ = ["Blocks", "Code", "Harq", "Reception", "Scheme"]
