import pytest
import torch

import zcnn
from zcnn.cli.build import build_detectors, build_scheme, compose_config
from zcnn.learned.checkpoint import KEY, pack


def save(detector, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save({KEY: pack(detector, {}, detector.link)}, path)


def detectors_of(*overrides):
    cfg = compose_config("eval", overrides)
    return build_detectors(cfg, build_scheme(cfg).source.link)


@pytest.fixture
def runs(workspace):
    link = zcnn.Transceiver(zcnn.ZC(64, 43), zcnn.Constellation.qam(4), prefix=2)
    for name in "ab":
        save(zcnn.Unfolded(link), workspace / name / "checkpoints" / "best.ckpt")
    return link


def test_checkpoints_join_the_detectors_under_names_of_their_own(runs):
    one = detectors_of("checkpoint=a/checkpoints/best.ckpt", "waveform=otfs")
    assert list(one) == ["lmmse", "unfolded"]
    assert one["unfolded"].link is one["lmmse"].link
    assert list(detectors_of("checkpoint=[a,b]", "detector=[]")) == ["unfolded a/best", "unfolded b/best"]
    assert list(detectors_of("checkpoint={first:a,second:b}")) == ["lmmse", "first", "second"]
    with pytest.raises(ValueError, match="two detectors are named lmmse"):
        detectors_of("checkpoint={lmmse:a}")


def test_other_weights_are_another_scenario(runs, evaluate, capsys):
    common = ("detector=[]", "snr_db=10", "stop.max_frames=8", "hydra.run.dir=out", "resume=true")
    assert evaluate("checkpoint=a", *common) == evaluate("checkpoint=a", *common) == 0
    assert evaluate("checkpoint=b", *common) == 1
    assert "detectors.unfolded.weights" in capsys.readouterr().err


def test_a_class_of_the_users_own_must_be_named(runs, workspace, monkeypatch):
    monkeypatch.syspath_prepend(workspace)
    from own_detector import Mine

    save(Mine(runs), workspace / "mine.ckpt")
    with pytest.raises(ValueError, match="checkpoint_class="):
        detectors_of("checkpoint=mine.ckpt")
    loaded = detectors_of("checkpoint=[mine.ckpt,a]", "checkpoint_class=[own_detector.Mine,null]")
    assert [type(detector) for detector in loaded.values()] == [zcnn.LMMSE, Mine, zcnn.Unfolded]


def test_every_detector_runs_on_a_trained_constellation(workspace):
    trained = zcnn.Constellation([1, 2j, -1, -3j], trainable=True)
    save(zcnn.Unfolded(zcnn.Transceiver(zcnn.ZC(64, 43), trained, prefix=2)), workspace / "a.ckpt")
    detectors = detectors_of("checkpoint=a.ckpt", "constellation.trainable=true")
    assert all(detector.link.constellation.matches(trained) for detector in detectors.values())
