"""Errors as the command line shows them: one line, with the cause and the fix."""

import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from zcnn.cli import CONF_DIR

FULL_ERROR = "HYDRA_FULL_ERROR"

_EXTRAS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit", "optuna": "optuna"}


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the nearest of the ``known`` names as a question, and then all of them unless they are many."""
    names = sorted(map(str, known))
    close = difflib.get_close_matches(re.sub(r"[-\s]", "_", name.lower()), names, n=1)
    choices = f"choices are {', '.join(names)}"
    return f"did you mean {close[0]}?" + f" The {choices}" * (len(names) <= 20) if close else f"the {choices}"


def _missing_config(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    if group.startswith("hydra/") and name in _EXTRAS:
        return f"{group}={name} needs a plugin; install it with: pip install 'zcnn[{_EXTRAS[name]}]'"
    # Hydra lists no options for an item of a list.
    if group and (options := error.options or [file.stem for file in (CONF_DIR / group).glob("*.yaml")]):
        return f"{group}={name} is not known; {suggestion(name, options)}"
    return str(error).splitlines()[0]


def _unknown_key(error: HydraException) -> str | None:
    cause, key = error.__cause__, re.match(r"Could not override '(.*)'", str(error))
    if not (key and isinstance(cause, OmegaConfBaseException) and isinstance(cause.parent_node, DictConfig)):
        return None
    known = [name for name in map(str, cause.parent_node) if name not in ("_target_", "hydra")]
    hint = suggestion(str(cause.key), known) if known else "its group has no settings"
    return f"{key[1]} is not a setting; {hint} (a leading + adds a new one)"


def one_line(error: BaseException) -> str | None:
    """Return the message for a fault in the input or the surroundings, and None for a fault in the code."""
    if isinstance(error, MissingConfigException):
        return _missing_config(error)
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override!r} is not understood; write key=value, and put text with punctuation "
            """in two pairs of quotes, as in "label='fast (2x)'\""""
        )
    if ambiguous := re.match(r"Ambiguous value for argument '(.*?)=(.*)'", str(error)):
        key, value = ambiguous.groups()
        return f"{key}={value} holds several values; write '{key}=[{value}]' for a list, or add -m to sweep over them"
    if isinstance(error, HydraException) and (message := _unknown_key(error)):
        return message
    if isinstance(error, ValueError | OSError | ImportError | HydraException | OmegaConfBaseException | YAMLError):
        return " ".join(str(error).split()) or type(error).__name__
    return None


def _warning_line(message: Warning | str, *place: Any, **named: Any) -> str:
    return f"warning: {' '.join(str(message).split())}\n"


@contextmanager
def reported() -> Iterator[None]:
    """End the command with status 1 and one line on bad input, or with 130 on Ctrl-C. Warnings take one line too."""
    usual, warnings.formatwarning = warnings.formatwarning, _warning_line
    try:
        yield
    except KeyboardInterrupt as interrupt:
        print(f"\ninterrupted{''.join(f'; {note}' for note in interrupt.args)}", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if os.environ.get(FULL_ERROR) == "1" or (message := one_line(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        warnings.formatwarning = usual
