"""The checkpoint format: plain containers and tensors under the key ``"zcnn"``, beside whatever Lightning keeps."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

import zcnn
from zcnn._settings import Configured
from zcnn.constellation import Constellation
from zcnn.detectors.base import own_weights
from zcnn.link import Transceiver

FORMAT_VERSION = 1
KEY = "zcnn"

Source = str | os.PathLike[str]


def class_name(cls: type) -> str:
    """Return ``zcnn.Name`` for a public class of this package, which survives moves between modules."""
    public = cls.__module__.startswith("zcnn.") and getattr(zcnn, cls.__name__, None) is cls
    return f"{'zcnn' if public else cls.__module__}.{cls.__qualname__}"


def own_class(name: str, base: type) -> Any:
    """Return the public zcnn class of that name and kind, or None. A file can make us import or call nothing else."""
    package, _, short = name.partition(".")
    found = getattr(zcnn, short, None) if package == "zcnn" and short in zcnn.__all__ else None
    return found if isinstance(found, type) and issubclass(found, base) else None


def _part(part: Any) -> dict[str, Any]:
    settings = part.settings() if isinstance(part, Configured) else {}
    plain = {name: value for name, value in settings.items() if type(value) in (bool, int, float, str, type(None))}
    plain.pop("trainable", None)  # what was learned is loaded as fixed
    return {"class": class_name(type(part)), "settings": plain}


def pack(detector: nn.Module, settings: Mapping[str, Any], link: Transceiver) -> dict[str, Any]:
    """Return all that `load_detector` needs. ``settings`` are the constructor's plain arguments after the link."""
    return {
        "format_version": FORMAT_VERSION,
        "model": {"class": class_name(type(detector)), "settings": dict(settings)},
        "weights": {name: value.detach().cpu().clone() for name, value in own_weights(detector, link).items()},
        "link": {
            "waveform": _part(link.waveform),
            "points": torch.view_as_real(link.constellation.points.detach().cpu()).clone(),
            "prefix": link.prefix,
            "pilots": None if link.pilots is None else _part(link.pilots),
            "rotation": link.rotation,
        },
    }


def read_checkpoint(path: Source) -> dict[str, Any]:
    """Return the whole file, if zcnn wrote it. It is read with ``weights_only``, so no code in it runs."""
    if not os.path.isfile(path):
        raise ValueError(f"checkpoint {path} does not exist; give the path of a file such as RUN/checkpoints/best.ckpt")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler can fail in any way on a damaged file
        raise ValueError(
            f"{path} cannot be read as a checkpoint ({type(error).__name__}): it is truncated, damaged, or holds "
            "objects other than tensors, which zcnn never loads; use a file that train.py wrote"
        ) from None
    stored = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(stored, dict) or not isinstance(version := stored.get("format_version"), int):
        raise ValueError(f"{path} is not a zcnn checkpoint; use a file that train.py wrote")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this zcnn reads up to {FORMAT_VERSION}; upgrade zcnn"
        )
    try:
        whole = isinstance(stored["model"]["class"], str) and isinstance(stored["model"]["settings"], dict)
        whole &= stored["link"].keys() >= {"waveform", "prefix", "pilots", "rotation"}
        whole &= all(value.isfinite().all().item() for value in (stored["link"]["points"], *stored["weights"].values()))
    except (KeyError, TypeError, AttributeError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged: a part is missing or not finite; use another checkpoint")
    return dict(content)


def stored_constellation(stored: Mapping[str, Any]) -> Constellation:
    return Constellation(torch.view_as_complex(stored["link"]["points"]))


def stored_link(stored: Mapping[str, Any], path: Source) -> Transceiver:
    def build(part: Mapping[str, Any]) -> Any:
        cls = own_class(part["class"], Configured)
        if cls is None or not (issubclass(cls, zcnn.Waveform) or hasattr(cls, "layout")):
            raise ValueError(f"the link in {path} uses {part['class']}, which is not part of zcnn; pass link= yourself")
        return cls(**part["settings"])

    link = stored["link"]
    pilots = link["pilots"] and build(link["pilots"])
    waveform, constellation = build(link["waveform"]), stored_constellation(stored)
    return Transceiver(waveform, constellation, link["prefix"], pilots, rotation=link["rotation"])


def restore_weights(detector: nn.Module, link: Transceiver, stored: Mapping[str, Any], path: Source) -> None:
    """Copy the stored weights into ``detector``, if they are for its class, its size and its constellation."""
    trained, name = stored_constellation(stored), stored["model"]["class"]
    if name.rpartition(".")[2] != type(detector).__name__:
        raise ValueError(f"{path} holds a {name}, not a {type(detector).__name__}; use that class, or another file")
    learning_on = link.constellation.trainable and trained.order == link.constellation.order
    if not (trained.matches(link.constellation) or learning_on):
        raise ValueError(
            f"{path} was trained for the constellation {trained.name}, and the link has other points "
            f"({link.constellation.name}); use its constellation, or train a model for this one"
        )
    wanted = {key: list(value.shape) for key, value in own_weights(detector, link).items()}
    found = {key: list(value.shape) for key, value in stored["weights"].items()}
    if key := next((key for key in wanted | found if wanted.get(key) != found.get(key)), None):
        raise ValueError(
            f"{path} does not fit this {type(detector).__name__}: {key} is {found.get(key, 'absent')} there and "
            f"{wanted.get(key, 'absent')} here; it was built with {stored['model']['settings']}"
        )
    detector.load_state_dict(stored["weights"], strict=False)
