"""Monte Carlo evaluation, intervals, result files and plots."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zcnn.evaluation.api import evaluate, replay_frame
    from zcnn.evaluation.curves import required_snr
    from zcnn.evaluation.genie import GenieBound
    from zcnn.evaluation.merge import read_results
    from zcnn.evaluation.plot import plot_results

__all__ = ["GenieBound", "evaluate", "plot_results", "read_results", "replay_frame", "required_snr"]

# Names load on first use, so that merging and plotting need not wait for torch.
_MODULES = {
    "GenieBound": "genie",
    "evaluate": "api",
    "plot_results": "plot",
    "read_results": "merge",
    "replay_frame": "api",
    "required_snr": "curves",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
