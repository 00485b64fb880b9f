"""Running a LAMMPS script a command at a time, and bringing it back from a restart file."""

import numpy as np
import pytest
from scripts import LIQUID, by_id, started

import jaxmop
from jaxmop.lammps.instance.library import written_by
from jaxmop.lammps.instance.restart import restore_all
from jaxmop.lammps.instance.script import Script

TANGLED = '''
variable size index 3
variable n loop 3  # a comment with ${nothing}
label again
print "loop $n of ${size}" append said
next n
jump SELF again
variable k equal 2*&
  ${size}
if "$k > 6" then "print big append said" elif "$k == 6" "print 'six #' append said" &
  "include inner" else "print small append said"
print """two
lines $(v_k/4)""" append said
if "${size} == 3" then "jump other middle"
print skipped append said
'''


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through(path, text, variables=(), **options):
    (path / "in").write_text(text)
    script = Script(started(), **options)
    script.run(path / "in", dict(variables))
    return script


@pytest.mark.parametrize("size", [2, 3, 4])
def test_loops_branches_and_includes_go_as_in_lammps_itself(size, tmp_path):
    (tmp_path / "inner").write_text("print inner append said\n")
    (tmp_path / "other").write_text("print no append said\nlabel middle\nprint end append said")
    through(tmp_path, TANGLED, {"size": size})
    ours = (tmp_path / "said").read_text()
    (tmp_path / "said").unlink()
    started(f"variable size index {size}").file("in")
    assert ours == (tmp_path / "said").read_text() and ours.count("loop") == 3


def test_an_error_is_shown_with_its_file_and_line(tmp_path):
    (tmp_path / "inner").write_text("\n\npair_style lj/cot 2.5\n")
    with pytest.raises(jaxmop.InputError, match=r"inner, line 3: pair_style lj/cot.*\n.*Unrecog"):
        through(tmp_path, "units lj\ninclude inner\n")


def test_runs_can_be_skipped_and_a_dry_run_writes_nothing(tmp_path):
    writers = "dump d all atom 1 a.dump\nfix p all print 1 x file b\nwrite_data c\n"
    text = LIQUID + writers + 'print "$(pe)" file d\nquit\nnonsense'
    assert through(tmp_path, text, dry=True).lmp.extract_global("ntimestep") == 0
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    assert through(tmp_path, text, skip_runs=True).lmp.extract_global("ntimestep") == 0
    assert float((tmp_path / "d").read_text()) < -6


def test_a_restart_and_the_record_go_on_with_the_same_path_and_files(tmp_path):
    """Hybrid coefficients, a thermostat's state, and files that must not be cut short."""
    started(LIQUID, "write_data plain nocoeff")
    coefficients = "PairIJ Coeffs\n\n1 1 lj/cut 1 1\n1 2 lj/cut 1 1\n2 2 morse 1 2 1\n\nAtoms"
    data = (tmp_path / "plain").read_text().replace("Atoms", coefficients)
    (tmp_path / "a.data").write_text(data)
    script = through(
        tmp_path,
        """
        pair_style hybrid lj/cut 2.5 morse 2
        read_data a.data
        set atom 1*50 type 2
        fix first all nve
        fix gone all print 1 x file gone
        run 5
        unfix first
        unfix gone
        variable t equal 1.5
        fix bath all nvt temp $t $t 0.1
        fix mean all ave/time 1 5 5 c_thermo_temp file mean
        dump all all custom 10 a.dump id x
        run 20
        """,
    )
    restart, before = written_by(script.lmp, "write_restart {}"), script.lmp
    before.commands_string("undump all\nunfix mean\nrun 20")
    gone = (tmp_path / "gone").read_text()
    restore_all(after := started(), restart, script.record)
    after.command("run 20")
    np.testing.assert_allclose(by_id(after, "v"), by_id(before, "v"), atol=1e-10)
    after.close()
    assert (tmp_path / "gone").read_text() == gone
    assert {10, 25, 45} <= set(np.loadtxt(tmp_path / "mean")[:, 0])
    assert (tmp_path / "a.dump").read_text().count("TIMESTEP") == 4
