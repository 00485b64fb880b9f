"""The report of one run or analysis."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes.bridge import Bridge
from jaxmop.analysis.shapes.sessile import Droplet
from jaxmop.analysis.summary import find_body
from jaxmop.report import maps, overview
from jaxmop.report.balances import balances
from jaxmop.report.page import Table, estimate_text, write_page
from jaxmop.report.profiles import Profiles
from jaxmop.report.style import Plate, pretty
from jaxmop.statistics.errors import Estimate
from jaxmop.systems.structure import Structure


class RunView(NamedTuple):
    measurement: Measurement | None
    summary: Mapping[str, Estimate]
    needs: Mapping[str, float]
    history: xr.Dataset
    warnings: Sequence[str]
    checks: Mapping[str, str]
    about: Mapping[str, Any]
    structure: Structure
    position: np.ndarray


def _plates(
    view: RunView, upright: Measurement | None, body: Bridge | Droplet | None
) -> Iterator[Plate]:
    order = view.measurement.order if view.measurement else (0, 1, 2)
    yield overview.picture(view.structure, view.position, order)
    if isinstance(body, Droplet):
        yield maps.droplet_map(body)
    elif body is not None and "gain" in body.plane.total:
        yield maps.maps(body)
        yield from filter(None, [maps.heat_maps(body)])
    if body is not None:
        where = "Along the droplet's axis"
        where = "Over the middle half of the bridge" if isinstance(body, Bridge) else where
        for plate in Profiles(body.column()).plates():
            yield plate._replace(caption=f"{plate.caption} {where}.")
    elif upright is not None:
        yield from Profiles(upright).plates()
    if view.history:
        yield overview.history(view.history)


def _summary(view: RunView) -> Table:
    header = ["quantity", "value", "units", "error is rough; to know it, sample"]
    rows = [
        [name, estimate_text(e.value, e.error), pretty(e.units)]
        + [f"about {view.needs[name]:g} ns" if name in view.needs else ""] * bool(view.needs)
        for name, e in view.summary.items()
    ]
    return Table("Summary", header[: 3 + bool(view.needs)], rows)


def write_report(folder: Path, view: RunView) -> None:
    upright = view.measurement and view.measurement.upright()
    body = find_body(upright) if upright else None
    checks = Table("Checks", ("check", "result"), list(view.checks.items()), wraps=True)
    write_page(
        folder,
        f"jaxmop: {folder.resolve().name}",
        [_summary(view), checks, *(balances(body) if isinstance(body, Bridge) else ())],
        _plates(view, upright, body),
        view.warnings,
        view.about,
    )
