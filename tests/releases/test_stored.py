"""What a release stored opens, whole, today. If it does not, mend the code and not the fixture."""

import pytest

from tests.releases.openers import OPENERS
from tests.releases.scene import FIXTURES


@pytest.mark.parametrize("name", sorted({*OPENERS, *(p.name for p in FIXTURES.glob("*-v[0-9]*"))}))
def test_every_stored_format_has_a_test(tmp_path, name):
    assert name in OPENERS, f"nothing opens fixtures/{name}; add it to OPENERS"
    OPENERS[name](FIXTURES / name, tmp_path)
