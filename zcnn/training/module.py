"""One training step: draw, detect, and descend."""

import math
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from zcnn._checks import check_int, check_positive, check_real
from zcnn.learned.checkpoint import KEY, pack
from zcnn.link import seeded_generator
from zcnn.training.batches import Batches


class DivergedError(ValueError):
    """Training has gone wrong, and stops before it saves anything."""

    def __init__(self, step: int, symptom: str) -> None:
        super().__init__(
            f"training diverged at step {step}: {symptom}. checkpoints/best.ckpt and last.ckpt keep the last good "
            "weights; lower optimizer.lr, and start again or set finetune= to one of them"
        )


@dataclass(frozen=True)
class Optimizer:
    """AdamW with a linear warm-up and a cosine decay. conf/train.yaml explains each field."""

    lr: float
    link_lr: float
    weight_decay: float
    warmup_steps: int
    decay_steps: int

    def __post_init__(self) -> None:
        check_positive("optimizer.lr", self.lr)
        check_real("optimizer.link_lr", self.link_lr, 0)
        check_real("optimizer.weight_decay", self.weight_decay, 0)
        check_int("optimizer.warmup_steps", self.warmup_steps, 0)
        check_int("optimizer.decay_steps", self.decay_steps, 1)

    def factor(self, step: int) -> float:
        """Return the share of the peak rate. It depends on the step alone, so a resumed run needs no state for it."""
        decay = 0.505 + 0.495 * math.cos(math.pi * min(step / self.decay_steps, 1))
        return min(1, (step + 1) / (self.warmup_steps + 1)) * decay


def frame_loss(llr: Tensor, bits: Tensor, knee: float | None) -> Tensor:
    """Return the mean over frames of their cross-entropy C in nats a bit, or of knee·ln(1 + C/knee).

    The logarithm keeps the many errors at low SNR from drowning the rare ones at high SNR. Below the knee the loss
    is the cross-entropy itself, whose minimum is the calibrated LLR.
    """
    entropy = nn.functional.softplus(llr * (1 - 2 * bits.to(llr.dtype))).mean(-1)
    return (entropy if knee is None else torch.log1p(entropy / knee)).mean()


class DetectorTraining(lightning.LightningModule):
    """Trains a detector, and whatever is trainable in its link.

    Attributes:
        recipe: plain data on all that decides the weights, which a resumed run must share.
    """

    def __init__(
        self,
        detector: nn.Module,
        settings: dict[str, Any],
        batches: Batches,
        optimizer: Optimizer,
        loss_knee: float | None,
        recipe: dict[str, Any],
    ) -> None:
        super().__init__()
        self.detector, self.link = detector, batches.scheme.source.link
        self.settings, self.batches, self.optimizer, self.recipe = settings, batches, optimizer, recipe
        self.loss_knee = None if loss_knee is None else check_positive("loss_knee", loss_knee)

    def train_dataloader(self) -> Any:
        return iter(int, 1)  # endless, and empty of content: `training_step` draws by the step's number

    def training_step(self, *_: Any) -> Tensor:
        step, rank = self.global_step, self.global_rank
        # Dropout and the like draw from the global generator, which checkpoints do not hold.
        layers = seeded_generator(self.batches.seed, "layers", rank, step)
        torch.manual_seed(int(torch.randint(2**31, (), generator=layers)))
        losses = []
        for detector, frames, prior in self.batches.draw(self.detector, rank, step):
            inputs = frames.y, frames.paths, frames.noise_var, prior
            llrs = detector.training_llrs(*inputs) if hasattr(detector, "training_llrs") else [detector(*inputs)]
            losses.append(frame_loss(torch.stack(llrs), frames.bits, self.loss_knee))
        loss = torch.stack(losses).mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        of_link = {id(parameter) for parameter in self.link.parameters()}
        groups = [
            {"params": [p for p in self.parameters() if (id(p) in of_link) == wanted], "peak_lr": lr}
            for wanted, lr in ((False, self.optimizer.lr), (True, self.optimizer.link_lr))
        ]
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=self.optimizer.weight_decay, foreach=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged over the ranks here, so all of them stop together.
        norm = nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        if not torch.isfinite(norm):
            raise DivergedError(self.global_step, "the loss or its gradient is not finite")
        self.log("train/gradient_norm", norm, batch_size=1)
        for group in optimizer.param_groups:
            group["lr"] = group["peak_lr"] * self.optimizer.factor(self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = pack(self.detector, self.settings, self.link) | {"recipe": self.recipe}
