"""How atoms get from one stored frame to the next, and whether the frames bear the settings out."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxmop.space.box import Box
from jaxmop.space.cell import Cell

T = TypeVar("T")
# The checks on frames take NumPy arrays, or those of JAX within a `Meter`.
Vectors = Float[Any, "3 atoms"]
Number = Float[Any, ""]
Flag = Bool[Any, ""]
# A chord misses (ΩΔt)²/12 of the kinetic stress, where Ω is rms acceleration over rms velocity.
# This keeps that under half a percent.
MAX_TURN = 0.25
MAX_BEND = 0.002  # nm: acceleration × Δt², which no stable time step of molecules reaches


class StoredFrame(NamedTuple):
    """One stored frame of all atoms, in nm, ps and kJ/mol."""

    step: int
    position: Float[np.ndarray, "3 atoms"]
    velocity: Float[np.ndarray, "3 atoms"] | None
    force: Float[np.ndarray, "3 atoms"] | None = None
    repeat: bool = False  # of a step already seen: it only tells where the next flight starts
    cell: Cell | None = None  # the real box, if the source gives one with each frame
    is_unwrapped: bool = False  # whether the source's positions ignore the periodic boundaries
    # If that box is not the reference box, in which the positions then are: from a vector there to
    # the real one.
    strain: Float[np.ndarray, "3 3"] | None = None
    external: Float[np.ndarray, "3 atoms"] | None = None  # forces that no atom exerts


class Flight(NamedTuple):
    """The straight line between two frames, relative to the box."""

    velocity: Vectors
    steps: int
    time: float
    jump: bool = False  # some atom is far too fast for the motion before and after
    strains: Float[np.ndarray, "2 3 3"] | None = None  # at both ends, among the same images
    has_flipped: bool = False  # whether the frames at its ends take other images for the box


class Visit(NamedTuple):
    frame: StoredFrame
    arriving: Flight | None
    leaving: Flight | None

    @property
    def velocity(self) -> np.ndarray:
        """The frame's own, or else the mean of the shortest true flights before and after it."""
        if self.frame.velocity is not None:
            return self.frame.velocity
        flights = [f for f in (self.arriving, self.leaving) if f is not None and not f.jump]
        usable = [f.velocity for f in flights if f.steps == min(f.steps for f in flights)]
        return np.asarray(np.mean(usable or [np.zeros_like(self.frame.position)], axis=0))

    @property
    def acceleration(self) -> np.ndarray | None:
        """Exactly that of the integrator, if the frames on both sides are one step away."""
        before = self.arriving
        after = self.leaving
        if before is None or after is None or any(f.jump or f.steps > 1 for f in (before, after)):
            return None
        return np.asarray((after.velocity - before.velocity) / after.time)


def inner(a: Vectors, b: Vectors) -> Number:
    """Return the sum of the products, without BLAS, whose threads cost more than they save."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.einsum("ij,ij->", a, b, dtype=float)
    return (a * b).sum()


class Fit(NamedTuple):
    """`observed ≈ ratio × expected`, with what is left over as a share of that."""

    ratio: Number
    scatter: Number

    @classmethod
    def of(cls, observed: Vectors, expected: Vectors) -> "Fit":
        xp = observed.__array_namespace__()
        product = inner(observed, expected)
        is_related = product > 0
        product = xp.where(is_related, product, 1)
        square = xp.where(is_related, inner(expected, expected), 1)
        rest = xp.maximum(inner(observed, observed) / product * (square / product) - 1, 0)
        return cls(is_related * product / square, xp.where(is_related, xp.sqrt(rest), xp.inf))

    def contradicts(self, allowance: Number = 0.0) -> Flag:
        """Return True if the two go together closely, but at another scale."""
        xp = self.scatter.__array_namespace__()
        misfit = abs(xp.log(xp.where(self.ratio > 0, self.ratio, 1)))
        return (self.scatter < 0.2) & (misfit > 0.01 + 3 * self.scatter + allowance)


def strays(flight: Vectors, mean_velocity: Vectors) -> Flag:
    """Return True if the atoms have not gone where their velocities carry them."""
    miss = flight - mean_velocity
    is_far_off = 4 * inner(miss, miss) > inner(mean_velocity, mean_velocity)
    return is_far_off | Fit.of(flight, mean_velocity).contradicts(0.05)


def with_neighbours(items: Iterable[T]) -> Iterator[tuple[T | None, T, T | None]]:
    before = None
    current = None
    for following in items:
        if current is not None:
            yield before, current, following
        before = current
        current = following
    if current is not None:
        yield before, current, None


def outruns(flight: Vectors, usual: list[Vectors], atoms: int) -> Flag:
    """Return True if a fluid atom flies much faster than all the velocities in `usual` allow."""
    xp = flight.__array_namespace__()
    squares = [(velocity[:, :atoms] ** 2).sum(0) for velocity in (flight, *usual)]
    allowed = xp.stack([9 * square + 36 * square.mean() for square in squares[1:]]).max(0)
    return allowed.any() & (squares[0] > allowed).any()


def _flight(box: Box, start: StoredFrame, end: StoredFrame, timestep: float) -> Flight:
    steps = end.step - start.step
    time = steps * timestep
    if end.strain is None:
        return Flight(box.minimum_images(end.position - start.position) / time, steps, time)
    sides = np.array(box.length)
    given = np.eye(3) if start.strain is None else start.strain
    before = Cell.of_box(box)._replace(edges=given * sides)
    alike = before.like(before._replace(edges=end.strain * sides)).edges / sides
    has_flipped = not np.allclose(alike, given)
    origin = start.position
    if has_flipped:
        corner = np.array(box.lower)[:, None]
        origin = corner + np.linalg.solve(alike, given @ (origin - corner))
    strains = np.array([alike, end.strain])
    line = strains.mean(0) @ box.minimum_images(end.position - origin)
    velocity = (line / time).astype(end.position.dtype)
    return Flight(velocity, steps, time, strains=strains, has_flipped=has_flipped)


def visits(frames: Iterable[StoredFrame], box: Box, timestep: float, atoms: int) -> Iterator[Visit]:
    """Yield each frame with the flights to and from it. The first `atoms` are the fluid."""

    def flown() -> Iterator[tuple[StoredFrame, Flight | None]]:
        start = None
        for end in frames:
            flight = None
            if start is not None and not end.repeat:
                flight = _flight(box, start, end, timestep)
            yield (start := end), flight

    def judged() -> Iterator[tuple[StoredFrame, Flight | None]]:
        for before, (frame, flight), after in with_neighbours(flown()):
            if flight is not None and before is not None:
                usual = [f.velocity for f in (before[0], frame) if f.velocity is not None]
                beside = [each[1] for each in (before, after) if each and each[1]]
                usual = usual or [f.velocity for f in beside if f.steps <= flight.steps]
                flight = flight._replace(
                    jump=bool(usual and outruns(flight.velocity, usual, atoms))
                )
            yield frame, flight

    for _, (frame, arriving), after in with_neighbours(judged()):
        yield Visit(frame, arriving, after[1] if after else None)


def crosses_the_box(box: Box, flight: Flight, velocity: Vectors) -> Flag:
    """Return True if a fluid atom, which had this `velocity`, may have gone to another image."""
    xp = velocity.__array_namespace__()
    period = box.period[:, 0]
    line = flight.velocity[:, : velocity.shape[1]]
    fastest = xp.maximum(abs(line).max(1), abs(velocity).max(1)) * flight.time
    # One step of the integrator is straight, unless the "step" is really many of them.
    share = 0.45 if flight.steps == 1 else 0.25
    return ((fastest > period * share) & (period > 0)).any()


def _thermal_speed(velocity: Vectors) -> Number:
    return velocity.var(axis=1).mean() ** 0.5


def curves(flight: Flight, atoms: int, acceleration: Number) -> Flag:
    """Return True if the fluid's paths bend too much in this flight to count as straight."""
    change = acceleration * flight.time  # of a velocity, between the frames
    is_turning = change > MAX_TURN * _thermal_speed(flight.velocity[:, :atoms])
    return is_turning & (change > MAX_BEND / flight.time) if flight.steps == 1 else is_turning


def too_sparse(box: Box, flight: Flight, velocity: np.ndarray, acceleration: float) -> str:
    """Return why the fluid, which had this `velocity`, cannot be followed; empty if it can."""
    time = flight.time
    atoms = velocity.shape[1]
    if crosses_the_box(box, flight, velocity):
        return f"in the {time:.3g} ps between frames, atoms cross much of the box"
    if curves(flight, atoms, acceleration):
        speed = max(_thermal_speed(flight.velocity[:, :atoms]), _thermal_speed(velocity))
        return (
            f"paths curve in the {time:.3g} ps between frames; write one at least every "
            f"{0.9 * MAX_TURN * speed / acceleration:.2g} ps"
        )
    return ""
