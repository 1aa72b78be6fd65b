"""Trained detectors, from a checkpoint or from the package."""

from typing import Any

import torch

from zcnn.detectors import Detector
from zcnn.learned.checkpoint import KEY, Source, own_class, read_checkpoint, restore_weights, stored_link
from zcnn.learned.shipped import SHIPPED, shipped_file
from zcnn.link import Transceiver


def checkpoint_path(source: Source, link: Transceiver | None) -> Source:
    """Return ``source`` itself, unless it names shipped weights."""
    return shipped_file(source, link) if isinstance(source, str) and source in SHIPPED else source


def load_detector(source: Source, link: Transceiver | None = None, cls: type | None = None, **settings: Any) -> Any:
    """Return a trained detector, in evaluation mode and with frozen weights. Loading runs no code from the file.

    Args:
        source: a checkpoint's path, or a shipped model: ``"unfolded"``, ``"unfolded_pilot"``, ``"neural_bcjr"``,
            ``"gnn"`` or ``"conv"``. Shipped weights warn when they are used outside their tested range.
        link: by default the checkpoint's own. Another may differ in size and waveform, but not in constellation.
        cls: the model's class, if it is your own.
        settings: replace stored ones, such as ``iterations``. None keeps the stored value.

    >>> import zcnn
    >>> link = zcnn.Transceiver(zcnn.ZC(256, 171), zcnn.Constellation.qam(16), prefix=2)
    >>> load_detector("unfolded", link, search=0).search
    0
    """
    if not isinstance(link, Transceiver | None):
        raise ValueError(f"link is a {type(link).__name__}; pass a Transceiver, or None for the checkpoint's own")
    path = checkpoint_path(source, link)
    stored = read_checkpoint(path)[KEY]
    name = stored["model"]["class"]
    if (cls := cls or own_class(name, Detector)) is None:
        raise ValueError(
            f"{path} holds a {name}, which is not part of zcnn; name the class yourself, with cls= in Python "
            f"or checkpoint_class={name} in eval.py"
        )
    link = link or stored_link(stored, path)
    chosen = stored["model"]["settings"] | {key: value for key, value in settings.items() if value is not None}
    try:
        with torch.random.fork_rng(devices=[]):  # new layers draw from the global generator
            detector = cls(link, **chosen)
    except TypeError as error:
        raise ValueError(f"{path} holds a {name} with the settings {chosen}, which do not fit: {error}") from None
    restore_weights(detector, link, stored, path)
    if path is not source:
        detector._tested_range = SHIPPED[str(source)]
        detector._tested_range.check_link(link)
    # Without gradients, calls take the fast kernels and keep no graph. `requires_grad_()` turns them back on.
    of_link = {id(parameter) for parameter in link.parameters()}
    for parameter in detector.parameters():
        parameter.requires_grad_(id(parameter) in of_link and parameter.requires_grad)
    return detector.to(link.device).eval()
