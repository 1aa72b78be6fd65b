"""The user's own models, as ``checkpoint=`` names them."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import zcnn
from zcnn.cli.configs import locate, plain


def _entries(cfg: DictConfig) -> list[tuple[str | None, str, Any]]:
    """Return the name, if one is given, the path and the class of each checkpoint."""
    given = plain(cfg.get("checkpoint")) or []
    if not isinstance(given, dict | list):
        given = [given]
    names = [str(name) for name in given] if isinstance(given, dict) else [None] * len(given)
    paths = [os.path.expanduser(str(path)) for path in (given.values() if isinstance(given, dict) else given)]
    paths = [str(best) if (best := Path(path, "checkpoints", "best.ckpt")).is_file() else path for path in paths]
    classes = plain(cfg.get("checkpoint_class"))
    if not isinstance(classes, list):
        classes = [classes] * len(paths)
    if len(classes) != len(paths):
        raise ValueError(
            f"checkpoint_class lists {len(classes)} classes for {len(paths)} checkpoints; "
            "give one for all, or one for each with null for zcnn's own"
        )
    return list(zip(names, paths, [cls and locate(cls) for cls in classes], strict=True))


def trained_link(cfg: DictConfig) -> Any:
    """Return the first checkpoint's link if the config asks for a trained waveform or constellation, else None."""
    if (cfg.waveform.get("trainable") or cfg.constellation.get("trainable")) and (entries := _entries(cfg)):
        return zcnn.load_detector(entries[0][1], cls=entries[0][2]).link
    return None


def load_checkpoints(cfg: DictConfig, link: Any, taken: Collection[str]) -> dict[str, Any]:
    """Return each checkpoint's detector on ``link``, named by its class and, where that is ambiguous, its path."""
    entries = _entries(cfg)
    loaded = [zcnn.load_detector(path, link, cls) for _, path, cls in entries]
    kinds = [re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(detector).__name__).lower() for detector in loaded]
    places = [Path(path).resolve().with_suffix("") for _, path, _ in entries]
    short = [f"{place.parents[1].name}/{place.name}" if len(place.parents) > 1 else place.name for place in places]
    detectors = {}
    for (name, path, _), detector, kind, place in zip(entries, loaded, kinds, short, strict=True):
        if name is None:
            unique = kinds.count(kind) == 1 and kind not in taken
            name = kind if unique else f"{kind} {place if short.count(place) == 1 else path}"
        if name in taken or name in detectors:
            raise ValueError(f"two detectors are named {name}; list each checkpoint once, under a name of its own")
        detectors[name] = detector
    return detectors
