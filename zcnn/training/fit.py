"""Lightning's trainer, set up for zcnn."""

import contextlib
import inspect
import logging
import shutil
import signal
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from zcnn._checks import check_int
from zcnn._settings import first_difference
from zcnn.learned.checkpoint import KEY, read_checkpoint
from zcnn.training.module import DetectorTraining
from zcnn.training.validation import AtomicCheckpoints, Validation

_UNSUPPORTED = {
    "accumulate_grad_batches": "raise batch_size",
    "max_epochs": "frames are endless, so use trainer.max_steps",
    "precision": "use precision=single or double",
}


class _Progress(TQDMProgressBar):
    """One bar over all steps, which a resumed run joins where it stopped."""

    def on_train_epoch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.train_progress_bar.reset(total=trainer.max_steps)
        self.train_progress_bar.n = self.train_progress_bar.initial = trainer.global_step
        self.train_progress_bar.set_description("training")

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:  # type: ignore[override]
        bar = self.train_progress_bar
        bar.set_postfix({k: v for k, v in self.get_metrics(trainer, module).items() if k != "v_num"}, refresh=False)
        bar.update(trainer.global_step - bar.n)


def is_first_process() -> bool:
    return not rank_zero_only.rank  # type: ignore[attr-defined]


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide its banners, and its advice on data loaders and epochs, which this loop does not have."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric", "pytorch.utilities.rank_zero")]
    levels, handler = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


def make_trainer(options: Mapping[str, Any], validation: Validation, folder: Path) -> lightning.Trainer:
    """Return the trainer for the ``trainer`` node of the config. It writes nothing until it runs."""
    options = {key: value for key, value in options.items() if key != "val_check_interval"}
    for key in options:
        if key in _UNSUPPORTED or key not in inspect.signature(lightning.Trainer).parameters:
            advice = _UNSUPPORTED.get(key, "see Lightning's Trainer for its arguments")
            raise ValueError(f"trainer.{key} is not supported; {advice}")
    options["max_steps"] = check_int("trainer.max_steps", options["max_steps"], 1)
    if isinstance(options.get("max_time"), int | float):  # also what YAML makes of an unquoted 00:00:10:00
        options["max_time"] = {"seconds": options["max_time"]}
    several = options["devices"] not in (1, "auto") or options["num_nodes"] > 1
    if options["strategy"] == "ddp" or (options["strategy"] == "auto" and several):
        options["strategy"] = DDPStrategy(find_unused_parameters=True)
    # submitit requeues a preempted job itself.
    slurm = [SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else []
    own: dict[str, Any] = {
        "logger": TensorBoardLogger(folder, name="", version="tensorboard", default_hp_metric=False),
        "callbacks": [validation, *([_Progress()] if options["enable_progress_bar"] else [])],
        "plugins": [AtomicCheckpoints(), *slurm],
        "default_root_dir": folder,
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }
    with _quiet_lightning():
        try:
            return lightning.Trainer(**own | options)
        except MisconfigurationException as error:
            raise ValueError(f"the trainer settings do not fit: {error}") from None


def check_resumable(checkpoint: Path, recipe: Mapping[str, Any]) -> None:
    """Refuse a checkpoint that another kind of run wrote: continuing it would match neither."""
    content = read_checkpoint(checkpoint)
    if "optimizer_states" not in content or "recipe" not in content[KEY]:
        raise ValueError(f"{checkpoint} holds weights but no optimizer, so it cannot be resumed; use finetune=")
    if difference := first_difference(recipe, content[KEY]["recipe"]):
        raise ValueError(
            f"{checkpoint} comes from another run ({difference}); resume it with the command that wrote it, "
            "or use finetune= to start from its weights"
        )


def carry_best(checkpoint: Path, folder: Path) -> None:
    """Give a run that resumes in a new folder the best checkpoint so far."""
    best = checkpoint.with_name("best.ckpt")
    if not best.exists() or (folder / best.name).exists():
        return
    if read_checkpoint(best)[KEY].get("recipe") == read_checkpoint(checkpoint)[KEY]["recipe"]:
        folder.mkdir(exist_ok=True)
        shutil.copy(best, folder)


def fit(
    trainer: lightning.Trainer, module: DetectorTraining, hyperparameters: dict[str, Any], resume: Path | None
) -> None:
    if trainer.logger is not None:
        trainer.logger.log_hyperparams(hyperparameters, {"val/ber": float("nan")})
    with _quiet_lightning():
        try:
            trainer.fit(module, ckpt_path=resume, weights_only=True)
        except SystemExit as stop:  # Lightning's way to leave on Ctrl-C and SIGTERM
            if isinstance(stop, SIGTERMException) or isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
