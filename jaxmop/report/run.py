"""The report of one run or analysis."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxmop.analysis.errors import Estimate
from jaxmop.analysis.interface import Bridge
from jaxmop.analysis.measurement import Measurement
from jaxmop.report import maps, overview
from jaxmop.report.page import Table, estimate_text, write_page
from jaxmop.report.profiles import Profiles
from jaxmop.report.style import Plate, pretty
from jaxmop.systems.structure import Structure


class RunView(NamedTuple):
    measurement: Measurement | None
    summary: Mapping[str, Estimate]
    history: xr.Dataset
    warnings: Sequence[str]
    about: Mapping[str, Any]
    structure: Structure
    position: np.ndarray


def _plates(view: RunView, bridge: Bridge | None) -> Iterator[Plate]:
    yield overview.picture(view.structure, view.position)
    if bridge is not None:
        yield maps.maps(bridge)
        for plate in Profiles(bridge.plane.merged(0, bridge.core)).plates():
            yield plate._replace(caption=f"{plate.caption} Over the middle half of the bridge.")
    elif view.measurement is not None:
        yield from Profiles(view.measurement).plates()
    if view.history:
        yield overview.history(view.history)


def write_report(folder: Path, view: RunView) -> None:
    bridge = Bridge.find(view.measurement) if view.measurement else None
    rows = [
        (name, estimate_text(e.value, e.error), pretty(e.units)) for name, e in view.summary.items()
    ]
    tables = [Table("Summary", ("quantity", "value", "units"), rows)]
    if bridge is not None:
        tables.append(maps.force_balance(bridge))
    write_page(
        folder,
        f"jaxmop: {folder.resolve().name}",
        tables,
        _plates(view, bridge),
        view.warnings,
        view.about,
    )
