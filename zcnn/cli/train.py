"""The training command: train.py, or zcnn-train."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from zcnn.cli.configs import call, instantiate, plain
from zcnn.cli.launch import launch
from zcnn.cli.run_folder import Run


def _build_model(cfg: DictConfig, link: Any) -> tuple[Any, dict[str, Any]]:
    """Return the model with its starting weights, and the settings that a checkpoint needs to build it again."""
    import torch

    from zcnn._checks import check_int
    from zcnn.learned.checkpoint import KEY, read_checkpoint, restore_weights
    from zcnn.learned.loading import checkpoint_path

    settings = dict(plain(cfg.get("model")) or {})
    if not settings.pop("_target_", None):
        raise ValueError("there is no model to train; set model=unfolded, or another file of conf/model/")
    torch.manual_seed(check_int("seed", cfg.seed, 0, 2**63 - 1))
    model = instantiate(cfg.model, link)
    if not isinstance(model, torch.nn.Module) or not any(p.requires_grad for p in model.parameters()):
        raise ValueError(f"model._target_={cfg.model._target_} has nothing to train; use a module with parameters")
    if cfg.finetune is not None:
        path = checkpoint_path(str(cfg.finetune), link)
        restore_weights(model, link, read_checkpoint(path)[KEY], path)
    return model.to(link.dtype.to_real()), settings


def run_training(cfg: DictConfig, run: Run) -> float:
    """Train, and return what a search minimises: the best validation BER, as a geometric mean over the SNRs."""
    from zcnn._settings import describe
    from zcnn.cli.build import build_detectors, build_scheme, summary, with_choices
    from zcnn.detectors import LMMSE
    from zcnn.evaluation.snr import snr_points
    from zcnn.evaluation.table import format_rows
    from zcnn.training.batches import Batches, Mix
    from zcnn.training.fit import carry_best, check_resumable, fit, is_first_process, make_trainer
    from zcnn.training.module import DetectorTraining, Optimizer
    from zcnn.training.validation import MODEL, Validation

    scheme, folder = build_scheme(cfg), run.folder / "checkpoints"
    link = scheme.source.link
    levels = (cfg.snr_db, None) if cfg.ebno_db is None else (None, cfg.ebno_db)
    snr_db = [snr for snr, _ in snr_points(scheme, *levels)]
    if cfg.batch_size is None:
        cfg.batch_size = max(16, 3072 // link.n)
    if cfg.validation_frames is None:
        cfg.validation_frames = max(16, 65536 // link.n)
    model, settings = _build_model(cfg, link)
    batches = Batches(scheme, call(Mix, plain(cfg.data)), snr_db, cfg.batch_size, cfg.seed)
    if batches.varies and not hasattr(model, "with_link"):
        raise ValueError("data varies the link, which needs a model that subclasses zcnn.Detector; use data=scenario")
    for variant in batches.hardest_variants():
        variant.check(model.with_link(variant.source.link))

    detectors = {"lmmse": LMMSE(link)} | build_detectors(cfg, link) | {MODEL: model}
    interval = cfg.trainer.val_check_interval
    validation = Validation(scheme, detectors, snr_db, cfg.validation_frames, interval, cfg.seed, folder)
    trainer = make_trainer(plain(cfg.trainer), validation, run.folder)
    if run.in_sweep and trainer.world_size > 1:
        raise ValueError("a sweep cannot start several processes for each job; use trainer.devices=1, or drop -m")
    config = plain(with_choices(cfg, link))
    recipe = {key: config[key] for key in ("model", "data", "batch_size", "loss_knee", "seed")}
    recipe |= {"scenario": describe(scheme), "snr_db": snr_db}
    module = DetectorTraining(model, settings, batches, call(Optimizer, plain(cfg.optimizer)), cfg.loss_knee, recipe)

    resume = None if isinstance(cfg.resume, bool) else Path(str(cfg.resume)).expanduser()
    run.resume |= resume is not None and resume.resolve().parent == folder.resolve()
    with run.claim() if is_first_process() else contextlib.nullcontext():
        requeued = run.resume and (resume is None or resume.resolve().parent != folder.resolve())
        if requeued and (folder / "last.ckpt").exists():
            resume = folder / "last.ckpt"
        if resume is not None:
            check_resumable(resume, recipe)
        if is_first_process():
            if resume is not None:
                carry_best(resume, folder)
            run.record(with_choices(cfg, link))
            size = sum(parameter.numel() for parameter in module.parameters())
            print(f"{summary(scheme)}\nmodel     {type(model).__name__}, {size} parameters", flush=True)
        fit(trainer, module, config, resume)
    if is_first_process():
        if validation.rows:
            print(f"\nvalidation after {trainer.global_step} steps\n{format_rows(validation.rows)}")
        print(f"best      {folder / 'best.ckpt'}\nlogs      tensorboard --logdir {run.folder}")
    return validation.best


def main(argv: Sequence[str] | None = None) -> None:
    launch("train", run_training, argv)
