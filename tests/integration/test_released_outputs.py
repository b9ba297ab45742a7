"""The NATS stream and the NautilusTrader catalog have all that every release gave them."""

from tests.releases.probe_files import observe_nautilus
from tests.releases.probe_nats import observe_nats
from tests.releases.program import Program
from tests.releases.records import assert_nothing_broken


def test_a_publisher_keeps_its_subjects_headers_and_metrics(tmp_path, start_daemon):
    assert_nothing_broken("nats", observe_nats(Program(start_daemon), tmp_path))


def test_a_nautilus_catalog_keeps_its_tables(tmp_path):
    assert_nothing_broken("nautilus", observe_nautilus(Program(), tmp_path))
