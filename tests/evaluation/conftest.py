import pytest

import zcnn


@pytest.fixture
def link():
    return zcnn.Transceiver(zcnn.ZC(64, 43), zcnn.Constellation.qam(4), prefix=2)


@pytest.fixture
def channel():
    return zcnn.RayleighChannel([0, 1, 2], max_doppler=1.0)


@pytest.fixture
def run(link, channel):
    """Evaluate on a small scenario whose chunks hold 2048 frames, and drop the one column that varies."""

    def evaluate(snr_db=10, detectors=None, **options):
        detectors = {"lmmse": zcnn.LMMSE(link, "mean")} if detectors is None else detectors
        rows = zcnn.evaluate(link, channel, detectors, snr_db, **{"progress": False, "max_frames": 3000} | options)
        return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]

    return evaluate
