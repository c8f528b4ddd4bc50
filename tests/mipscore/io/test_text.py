import random

import pytest

from mipscore import InputError
from mipscore.io.text import decode

WESTERN = ["Barnard’s – A", "10°30'", "µm", "Müller", "HD 1", "Å", "±", "é"]
OTHERS = ["α Cen", "星", "−0.5", "″"]
LINES = ["%s,1.5,2\n", "point(1,2) # text={%s}\r\n", 'inputs = ["%s"]\n']


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_tables_regions_and_recipes_decode_to_what_was_saved(encoding):
    rng = random.Random(0)
    words = WESTERN if encoding == "cp1252" else WESTERN + OTHERS
    for _ in range(150):
        text = "".join(rng.choice(LINES) % rng.choice(words) for _ in range(rng.choice([1, 2, 3, 40])))
        assert decode(text.encode(encoding)) == text


def test_an_empty_file_is_empty_text():
    assert decode(b"") == ""


def test_binary_data_are_refused():
    with pytest.raises(InputError, match="is not text"):
        decode(bytes(8) + bytes(range(256)))
