"""Independent random streams from one seed."""

import hashlib

import torch

from zcnn._checks import check_int


def seeded_generator(seed: int, stream: str, *position: int) -> torch.Generator:
    """Return the CPU generator of one place in one stream, such as ``(seed, "train", rank, step)``.

    Any difference in the arguments gives unrelated numbers.
    """
    key = repr((check_int("seed", seed, 0), stream, *map(int, position))).encode()
    generator = torch.Generator()
    # manual_seed keeps 32 bits, so a long run would meet a block twice, and training and evaluation would
    # share some. The Mersenne Twister's words, 8 bytes each after a 24-byte header, are set directly.
    state = generator.manual_seed(0).get_state()
    words = torch.frombuffer(bytearray(hashlib.shake_128(key).digest(624 * 4)), dtype=torch.uint8)
    state[24 : 24 + 624 * 8].view(624, 8)[:, :4] = words.view(624, 4)
    return generator.set_state(state)
