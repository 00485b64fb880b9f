"""No shape gets the numbers of another."""

import pytest
from scripts import DROPLET, copied

import jaxmop

pytestmark = [pytest.mark.slow, pytest.mark.ci]


@pytest.mark.parametrize(
    ("name", "run", "shape"),
    [
        ("tube", "run 1000", "tube"),
        ("free-drop", "run 5000", "drop"),
        ("pore", "run 5000", "pore"),
        ("low-droplet", "run 2000", "sessile"),
    ],
)
def test_what_is_not_flat_has_fields_and_no_flat_summary(name, run, shape, tmp_path):
    result = jaxmop.attach(copied(name, tmp_path, run, "run 500"), out=tmp_path / "out", run=1)
    assert result.shape == result.fields.attrs["shape"] == shape
    assert not result.summary and any("no summary" in warning for warning in result.warnings)
    assert f"Shape: {shape}" in (tmp_path / "out" / "report.html").read_text()


def test_a_stated_shape_is_taken(tmp_path):
    script = copied("tube", tmp_path, "run 1000", "run 40")
    assert "density" in jaxmop.attach(script, out=tmp_path / "out", shape="channel").summary
    with pytest.raises(jaxmop.InputError, match="shape: expected one of bulk"):
        jaxmop.attach(script, out=tmp_path / "other", shape="pipe")


def test_a_drop_on_a_wall_gets_the_faces_that_its_angle_needs(tmp_path):
    (tmp_path / "in").write_text(DROPLET + "run 1000")
    result = jaxmop.attach(tmp_path / "in", out=tmp_path / "out")
    assert result.shape == "sessile" and 40 < result.summary["contact_angle"].value < 140


def test_anchors_beside_the_wall_atoms_leave_the_gap_as_it_is(tmp_path):
    """The innermost layers are 7 lattice constants apart, and the anchors 0.03 from them."""
    result = jaxmop.attach(copied("tethered", tmp_path, "run 4000", "run 40"), out=tmp_path / "out")
    assert result.summary["gap"].value == pytest.approx(7 * (4 / 0.81) ** (1 / 3), abs=0.01)


def test_a_few_atoms_in_a_cell_are_no_flow(tmp_path):
    script = copied("false-flow", tmp_path)
    result = jaxmop.attach(script, out=tmp_path / "out", sample=100, skip_runs=True)
    assert "gap" in result.summary and not {"viscosity", "slip_length"} & set(result.summary)
