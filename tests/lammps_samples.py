"""What the tests of LAMMPS files share."""

from helpers import ARGON, changed

import jaxmop

CONFIG = changed(
    ARGON,
    lammps_units="metal",
    species={"argon": {"mass": "39.95 u", "lammps_type": 1}},
    grid={"x": 7, "z": 7},
)


def analysed(tmp_path, content, config=CONFIG):
    path = tmp_path / "a.dump"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jaxmop.analyze(path, config)
