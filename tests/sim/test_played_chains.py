"""The other tests' expected values come from played chains, which must be the simulator's."""

from hlingest.sim import PROFILES, SimNode
from tests.support.chains import PlayedSim


def seen(sim, folder):
    sim.write_meta(folder)
    sim.write_snapshot(folder / "snapshot.json")
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    return sim.height, sim.time_ns, sim.listing(), sim.stop_oids(), files


def test_a_played_chain_is_the_simulators_whatever_an_earlier_test_did_to_it(tmp_path):
    for _ in range(2):
        real, played = SimNode(1), PlayedSim(1, PROFILES["small"])
        for time_ns in (None, None, real.time_ns + 10**10, None):
            assert seen(played, tmp_path) == seen(real, tmp_path)
            for at in (time_ns, None, None):
                block = played.next_block(at)
                assert block == real.next_block(at)
                block.diffs.clear()
                played.listing()["BTC"].clear()
        assert seen(played, tmp_path) == seen(real, tmp_path)
