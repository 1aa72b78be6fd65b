import importlib
import importlib.util
import sys

import pytest
import torch

import zcnn
from tests.dense import make_link

needs_sionna = pytest.mark.skipif(importlib.util.find_spec("sionna") is None, reason="needs the extra `sionna`")


def test_without_sionna_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec.ldpc", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[sionna\]"'):
        zcnn.LDPCCode()


def test_an_import_that_reseeds_leaves_the_global_generator_alone(monkeypatch):
    before = torch.get_rng_state()
    monkeypatch.setattr(importlib, "import_module", lambda name: torch.default_generator.seed())
    zcnn.coding.LDPCCode()
    assert torch.equal(torch.get_rng_state(), before)


@needs_sionna
@pytest.mark.parametrize(("rate", "dtype"), [(0.5, torch.float32), ("2/3", torch.float64), (0.2, torch.float32)])
def test_noise_is_corrected_and_an_erased_bit_is_told_by_the_others(rate, dtype, generator):
    before = torch.get_rng_state()
    code, bits = zcnn.LDPCCode(rate), torch.randint(2, (8, 120), generator=generator)
    signs = 2.0 * code.encode(bits).to(dtype) - 1
    assert signs.shape[1] == {0.5: 240, "2/3": 180, 0.2: 600}[rate]
    llr = 8 * signs + 4 * torch.randn(signs.shape, dtype=dtype, generator=generator)
    llr[:, 5] = 0
    assert (llr * signs < 0).any()
    assert code.decode(llr).dtype == dtype
    assert torch.equal(code.decode(llr) > 0, bits == 1)
    assert (code.extrinsic(llr)[:, 5] * signs[:, 5] > 5).all()
    assert (code.extrinsic(100 * signs) * signs > 5).all()
    assert torch.equal(torch.get_rng_state(), before)


@needs_sionna
def test_it_drives_a_turbo_loop(generator):
    link = make_link("zc", 64, order=4)
    source = zcnn.FrameSource(link, zcnn.RayleighChannel([0, 1, 2], 1.0))
    one, three = (zcnn.Scheme(source, zcnn.LDPCCode(0.75, 10, frames=2), passes) for passes in (1, 3))
    blocks = one.draw(200, 0.15, generator)
    errors = [((s.receive(zcnn.LMMSE(link), blocks).llr > 0) != blocks.bits).any(1).sum() for s in (one, three)]
    assert errors[1] < 0.85 * errors[0]


@needs_sionna
@pytest.mark.parametrize(("n", "settings"), [(8, {}), (256, {"frames": 40}), (256, {"frames": 35, "rate": 0.25})])
def test_a_length_outside_the_standard_is_refused(n, settings):
    source = zcnn.FrameSource(make_link("ofdm", n), zcnn.AWGNChannel())
    with pytest.raises(ValueError, match="takes 12 to"):
        zcnn.Scheme(source, zcnn.LDPCCode(**settings))
