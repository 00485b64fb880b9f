"""A device's results beside those of double precision on the CPU, and its speed."""

import time
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import jax
import numpy as np

from jaxmop.activity import activity
from jaxmop.device import Device
from jaxmop.engines.native.assemble import Assembler, starting_temperature
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run import hardware
from jaxmop.engines.native.run.driver import Driver, begin
from jaxmop.engines.native.run.loop import run_chunk
from jaxmop.engines.native.run.program import Outcome, Program
from jaxmop.engines.native.start import prepare
from jaxmop.engines.native.systems.build import in_precision
from jaxmop.errors import RunError
from jaxmop.measure.follow import GridFrame
from jaxmop.mop.quantities import CrossingSums
from jaxmop.mop.sums import Sums
from jaxmop.settings import rules
from jaxmop.settings.load import load_settings
from jaxmop.settings.schema import Settings
from jaxmop.settings.water import spelt_out

_MELTING_STEPS = 200
_COMPARED_STEPS = 20
_TIMED_CHUNKS = 5
_LONG_CHUNK = 3.0  # seconds, for which one timing is exact enough
_GAIN = 1.05  # in speed, that is worth more replicas
_MOST_UNDER_VMAP = 256
# The limits for the changes of velocity, and for the sums. Those for the sums are wider, because
# an atom on the edge of a cell may fall either way in float32.
_LIMITS = {"double": (1e-9, 1e-9), "mixed": (1e-4, 2e-2), "single": (1e-3, 5e-2)}


class Difference(NamedTuple):
    """How far one quantity on the device is from that on the CPU."""

    name: str
    relative: float  # the rms difference over the rms value
    limit: float

    @property
    def is_acceptable(self) -> bool:
        return self.relative <= self.limit


class Check(NamedTuple):
    """The outcome of `jaxmop check`."""

    hardware: str
    differences: list[Difference]
    ns_per_day: float
    by_replicas: dict[int, float]  # the ns a day of this many together

    @property
    def best_replicas(self) -> int:
        """The fewest replicas that are about as fast as any number."""
        rates = {1: self.ns_per_day} | self.by_replicas
        return min(n for n, rate in rates.items() if _GAIN * rate > max(rates.values()))


def _noiseless(settings: Settings) -> dict[str, str | None]:
    """Return the changes that leave the last stage alone, with idle thermostats.

    A thermostat's noise depends on the precision, so it could not be compared.
    """
    *earlier, last = settings.active_stages
    skipped = {f"stage.{stage.name}.duration": "0 ps" for stage in earlier}
    forking = (key for key in ("replicas", "fork_after") if getattr(settings, key) is not None)
    changes: dict[str, str | None] = dict.fromkeys(forking) | skipped
    changes[f"stage.{last.name}.duration"] = f"{1e6 * settings.timestep:.12g} ps"
    # If only a skipped stage has a temperature, an idle thermostat gives it to the atoms.
    temperature = starting_temperature(settings)
    alone = spelt_out(load_settings(settings, changes))
    is_lost = temperature > 0 and not starting_temperature(alone)
    if is_lost:
        changes[f"stage.{last.name}.temperature"] = f"{temperature:.12g} K"
    if is_lost or last.temperature is not None:
        changes[f"stage.{last.name}.friction"] = "0 / ps"
    if settings.walls:
        changes["walls.friction"] = "0 / ps"
    for solid in settings.solids_in(last):
        if solid.temperature is not None:
            changes[f"stage.{last.name}.solid.{solid.name}.friction"] = "0 / ps"
    return changes


@activity("Running the same steps in double precision on the CPU")
def _on_cpu(program: Program, system: System, state: State, frame: GridFrame | None) -> Outcome:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        run = jax.jit(run_chunk, static_argnums=0)
        outcome = run(program, system, state, frame, np.int32(_COMPARED_STEPS), np.int32(0))
        return jax.device_get(outcome)  # type: ignore[no-any-return]


def _relative_difference(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1))


def _differences(
    start: State, actual: Outcome, expected: Outcome, precision: str
) -> list[Difference]:
    """Compare two outcomes of the same steps, by their changes of velocity and by their sums."""
    limit_of_forces, limit_of_sums = _LIMITS[precision]
    forces = _relative_difference(
        actual.state.velocity - start.velocity, expected.state.velocity - start.velocity
    )
    differences = [Difference("forces", forces, limit_of_forces)]
    for entry, reference in Sums(expected.sums).entries():
        if reference.ndim <= 1:
            continue
        values = actual.sums[entry.key]
        if entry.declaration.columns is CrossingSums:
            # The other quantities are weighted by 1/|v|, which has a heavy tail.
            values = CrossingSums(values).momentum_flux
            reference = CrossingSums(reference).momentum_flux
        name = entry.key.replace("_", " ")
        differences.append(Difference(name, _relative_difference(values, reference), limit_of_sums))
    return differences


def _ns_per_day(driver: Driver) -> float:
    """Return the speed of all of a driver's members together."""
    steps = driver.chunks.longest(driver.stage)
    rates = []
    ps = steps * float(driver.stage.system.timestep) * len(driver.plans)
    for _ in range(_TIMED_CHUNKS):  # the median leaves out the first, which may compile
        layout = driver.progress.layout
        began = time.perf_counter()
        with activity(f"Timing {len(driver.plans)} replica(s)"):
            driver.peek(steps)
        seconds = time.perf_counter() - began
        rates.append(86.4 * ps / seconds)
        has_compiled = len(rates) == 1 or driver.progress.layout != layout
        if seconds > _LONG_CHUNK and not has_compiled:
            return rates[-1]
    return median(rates)


def _by_replicas(single: Driver, devices: int | None) -> dict[int, float]:
    """Return the speed of several numbers of replicas.

    Each replica first gets four devices, then two, then one. After that an accelerator takes more
    and more replicas, for as long as that helps.
    """
    present = devices or jax.device_count()
    counts = sorted({present // 4, present // 2, present} - {0, 1})
    per_device = 4
    while single.device.accelerator and per_device <= _MOST_UNDER_VMAP:
        counts.append(present * per_device)
        per_device *= 4
    rates: dict[int, float] = {}
    for count in counts:
        plans = [replace(single.plan, forks=count)] * count
        progress = replace(single.progress, members=single.progress.members * count)
        before = max(rates.values(), default=0.0)
        rates[count] = _ns_per_day(Driver(plans, progress, devices=devices))
        if count > present and rates[count] < _GAIN * before:
            break
    return rates


@activity("Building and melting the system")
def check_device(settings: Settings, devices: int | None = None) -> Check:
    """Run the same steps on the device and on the CPU, compare them, and time the device."""
    rules.check_for_run(settings)
    rules.require(settings.active_stages[-1].measure, "check: the last stage must measure")
    settings = load_settings(settings, _noiseless(settings))
    structure, member, plan = prepare(settings, None)
    driver = Driver([plan], begin([plan], [member]), devices=devices)
    hardware.warn_of_waste(settings.precision)
    while driver.progress.step < _MELTING_STEPS:
        driver.advance()
        if failure := driver.progress.members[0].failure:
            raise RunError(failure)

    member = driver.progress.members[0]
    actual = driver.peek(_COMPARED_STEPS)
    exact = Assembler(load_settings(settings, {"precision": "double"}), structure, None).plan()
    layout = replace(driver.progress.layout, device=Device())
    assert plan.sampling is not None and driver.progress.grid is not None
    expected = _on_cpu(
        Program(layout.enlarged(1.2), plan.sampling.probe(driver.progress.grid)),
        exact.stages[0].system,
        in_precision(member.state, "double"),
        jax.tree.map(lambda part: np.asarray(part, float), member.frame),
    )
    return Check(
        hardware=hardware.describe(driver.device, 1),
        differences=_differences(member.state, actual, expected, settings.precision),
        ns_per_day=_ns_per_day(driver),
        by_replicas=_by_replicas(driver, devices),
    )
