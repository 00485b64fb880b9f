"""The fluid's force laws, read off the probes: by their formula if they have one, or as tables."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its slower parts load when they are first used
from jaxtyping import Float

from jaxmop.constants import COULOMB
from jaxmop.engines.lammps.force_field.probes import ProbeBox, Readings
from jaxmop.engines.lammps.instance.library import LammpsError
from jaxmop.errors import InputError
from jaxmop.forces.potentials import Form

POINTS = 2048
_HALVINGS = 14
_STEEPEST = 1e10  # kJ/mol/nm: a table starts where the force falls below this


class Curve(NamedTuple):
    """An energy and its slope, over a distance or an angle."""

    x: Float[np.ndarray, " points"]
    energy: Float[np.ndarray, " points"]
    slope: Float[np.ndarray, " points"]

    @property
    def is_zero(self) -> bool:
        return not (self.energy.any() or self.slope.any())


def agree(a: np.ndarray, b: np.ndarray, digits: float = 9) -> bool:
    """Return True if two arrays agree to this many digits of their largest value."""
    return bool(abs(a - b).max() <= 10**-digits * max(abs(a).max(), abs(b).max()))


def harmonic(x: np.ndarray, slope: np.ndarray) -> tuple[float, float] | None:
    """Return `k` and `x₀`, if the slope is `k (x − x₀)`."""
    k, offset = np.polyfit(x, slope, 1)
    if not agree(k * x + offset, slope, 8):
        return None
    return float(k), float(-offset / k) if k else 0.0


class LennardJonesFit(NamedTuple):
    sigma: float
    epsilon: float
    form: Form


def lennard_jones(curve: Curve) -> LennardJonesFit | None:
    """Return the parameters of a curve that is Lennard-Jones's, truncated or shifted."""
    r, energy, slope = (part[curve.x > 0.3 * curve.x[-1]] for part in curve)
    attraction, repulsion = np.polyfit((r / r[-1]) ** 6, slope * r**13, 1) * [r[-1] ** -6, -1]
    if min(attraction, repulsion) <= 0:
        return None
    sigma = (repulsion / (2 * attraction)) ** (1 / 6)
    epsilon = attraction / (24 * sigma**6)
    s6 = (sigma / r) ** 6
    plain = 4 * epsilon * s6 * (s6 - 1)
    shifts: dict[Form, float] = {"lj-truncated": 0, "lj-shifted": plain[-1]}
    for form, shift in shifts.items():
        depth = 1e-8 * (epsilon + abs(plain))
        if (abs(energy - plain + shift) < depth).all() and agree(
            slope * r**13, attraction * r**6 - repulsion
        ):
            return LennardJonesFit(float(sigma), float(epsilon), form)
    return None


def _along_x(r: Float[np.ndarray, "kinds points"]) -> Float[np.ndarray, "kinds points 2 3"]:
    """Return the positions of two atoms at each of these distances."""
    shapes = np.zeros((*r.shape, 2, 3))
    shapes[..., 1, 0] = r
    return shapes


def _curves(r: np.ndarray, readings: Readings) -> list[Curve]:
    return list(map(Curve, r, readings.energy, -readings.force[..., 1, 0]))


def _first_that_works(choices: list[float], attempt: Callable[[float], list[Curve]]) -> list[Curve]:
    """Try each choice in turn, since LAMMPS refuses distances beyond the ends of its tables."""
    for choice in choices[:-1]:
        try:
            return attempt(choice)
        except LammpsError:
            continue
    return attempt(choices[-1])


def _tabulate(
    read: Callable[[np.ndarray], Readings],
    kinds: int,
    start: float | Float[np.ndarray, " kinds"],
    reach: float,
) -> list[Curve]:
    """Return each kind's curve from `start` to its cutoff, which is first narrowed down."""
    low = np.full(kinds, start)
    high = np.full(kinds, reach)
    for count in (256, *[64] * 6):
        r = np.linspace(low, high, count, axis=1)
        readings = read(r)
        acts = (readings.energy != 0) | (readings.force != 0).any((2, 3))
        last = np.where(acts.any(1), count - 1 - acts[:, ::-1].argmax(1), count - 2)
        low, high = (r[range(kinds), np.minimum(last + n, count - 1)] for n in (0, 1))
    r = np.linspace(start, low, POINTS, axis=1)
    curves = []
    for curve in _curves(r, read(r)):
        steep = ~(abs(curve.slope) < _STEEPEST)
        first = np.flatnonzero(steep)[-1] + 1 if steep.any() else 0
        curves.append(Curve(*(part[min(first, POINTS - 4) :] for part in curve)))
    return curves


def _starts(probes: ProbeBox, closest: float) -> list[float]:
    closest = min(closest, probes.reach / 2)
    return [1e-4 * closest] + [
        share * closest for share in (0.02, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.97)
    ]


def _nearest_allowed(probes: ProbeBox, pair: tuple[int, int], refused: float) -> float:
    """Return the least distance from `refused` on at which LAMMPS evaluates these two types.

    A colloid's hard core, or the start of a table, differs from pair to pair.
    """
    allowed = probes.reach
    distance = refused
    for _ in range(_HALVINGS):
        try:
            probes.read(np.array([pair]), _along_x(np.array([[distance]])))
        except LammpsError:
            refused = distance
        else:
            allowed = distance
        distance = (refused + allowed) / 2
    return allowed + 1e-9 * probes.reach  # clear of round-off in the probes' positions


def pair_curves(
    probes: ProbeBox, types: np.ndarray, closest: float
) -> dict[tuple[int, int], Curve]:
    """Return the curve of each two types, uncharged. No atoms are now nearer than `closest`."""
    pairs = list(itertools.combinations_with_replacement(types.tolist(), 2))

    def attempt(start: float | Float[np.ndarray, " kinds"]) -> list[Curve]:
        return _tabulate(
            lambda r: probes.read(np.array(pairs), _along_x(r)), len(pairs), start, probes.reach
        )

    nearest = _starts(probes, closest)[0]
    try:
        curves = attempt(nearest)
    except LammpsError:
        curves = attempt(np.array([_nearest_allowed(probes, pair, nearest) for pair in pairs]))
    return {pair: curve for pair, curve in zip(pairs, curves, strict=True) if not curve.is_zero}


def excludes_molecules(probes: ProbeBox, curves: dict[tuple[int, int], Curve]) -> list[int]:
    """Return the types that have no pair force within a molecule (`neigh_modify exclude`)."""
    if not curves:
        return []
    r = np.array([curve.x[[curve.x.size // 2]] for curve in curves.values()])
    acts = probes.read(np.array(list(curves)), _along_x(r), one_molecule=True).force.any((1, 2, 3))
    return sorted(
        {t for pair, on in zip(curves, np.ravel(acts), strict=True) if not on for t in pair}
    )


def coulomb_curve(probes: ProbeBox, kind: int, closest: float) -> Curve:
    """Return what unit charges add between two atoms of this type."""

    def read(r: np.ndarray) -> Readings:
        # Styles with a self energy give it to each charge, wherever the other is.
        far = np.hstack([r, [[probes.reach]]])
        both = [probes.read(np.array([[kind] * 2]), _along_x(far), charge=q) for q in (1.0, 0.0)]
        energy, force = (a - b for a, b in zip(*both, strict=True))
        energy = np.where(force.any((2, 3)), energy - energy[:, -1:], 0)
        return Readings(energy[:, :-1], force[:, :-1])

    starts = _starts(probes, closest)[3:]
    return _first_that_works(starts, lambda start: _tabulate(read, 1, start, probes.reach))[0]


def bond_curves(
    probes: ProbeBox, kinds: np.ndarray, types: np.ndarray, lengths: Float[np.ndarray, "kinds 2"]
) -> list[Curve]:
    """Return each kind's curve around `lengths`, the shortest and longest that there are now."""

    def attempt(margin: float) -> list[Curve]:
        r = np.linspace(lengths[:, 0] * (1 - margin), lengths[:, 1] * (1 + margin), POINTS, axis=1)
        return _curves(r, probes.read(types, _along_x(r), ("bond", kinds.tolist())))

    return _first_that_works([0.7, 0.5, 0.35, 0.25, 0.15, 0.05], attempt)


def _refuse(kind: str, style: str, number: int) -> InputError:
    what = "angle" if kind == "angle" else "dihedral angle of its atoms"
    return InputError(
        f"{kind}_style {style}: the energy of type {number} depends on more than the {what}, as "
        "with class 2 cross terms. Its stress cannot be measured."
    )


class AngleLaw(NamedTuple):
    curve: Curve  # over θ
    spring: tuple[float, float]  # Urey and Bradley's, between the ends: `k` and the length


def angle_laws(
    probes: ProbeBox, kinds: np.ndarray, types: np.ndarray, arm: float, style: str
) -> list[AngleLaw]:
    """Return each kind's law, or refuse one that differs between two lengths of its arms."""
    theta = np.linspace(0, np.pi, 723)[1:-1]
    scans = []
    for a, b in ((arm, arm), (1.1 * arm, 0.8 * arm)):
        shapes = np.zeros((len(kinds), theta.size, 3, 3))
        shapes[..., 0, 0] = a
        shapes[..., 2, :2] = b * np.array([np.cos(theta), np.sin(theta)]).T
        readings = probes.read(types, shapes, ("angle", kinds.tolist()))
        # Bending pushes the first atom across its arm, so the rest comes from the far end.
        line = (shapes[0, :, 0] - shapes[0, :, 2]).T
        r = np.linalg.norm(line, axis=0)
        push = readings.force[:, :, 0].transpose(2, 0, 1)
        sound = abs(line[0]) > 0.1 * arm
        pulls = -push[0][:, sound] * (r / np.where(sound, line[0], 1))[sound]
        springs = [
            harmonic(r[sound], pull) if abs(pull).max() > 1e-9 * abs(across).max() else (0.0, 0.0)
            for pull, across in zip(pulls, push[1], strict=True)
        ]
        k, rest = np.array([spring or (np.nan, 0) for spring in springs]).T[..., None]
        slope = a * (push[1] + k * (r - rest) * line[1] / r)
        scans.append((readings.energy - k / 2 * (r - rest) ** 2, slope, springs))
    laws = []
    for n, (energy, slope, spring) in enumerate(zip(*scans[0], strict=True)):
        if spring is None or not agree(slope, scans[1][1][n], 6):
            raise _refuse("angle", style, kinds[n])
        whole = np.linspace(0, np.pi, 723)
        curve = Curve(
            whole, *(scipy.interpolate.CubicSpline(theta, part)(whole) for part in (energy, slope))
        )
        laws.append(AngleLaw(curve, spring))
    return laws


class TorsionLaw(NamedTuple):
    curve: Curve  # over φ, at the middles of even steps from −π to π
    ends: Curve | None  # over the distance between the first and last atoms, as in CHARMM
    coulomb: float  # the weight of the force between their charges


def _twisted(phi: np.ndarray, arm: np.ndarray, bend: float) -> Float[np.ndarray, "points 4 3"]:
    """Return four atoms for each `phi`, of which the first three lie in the plane z = 0."""
    shapes = np.zeros((phi.size, 4, 3))
    shapes[:, 0] = -np.cos(bend), np.sin(bend), 0
    shapes[:, 2:, 0] = 1, 1 + np.cos(bend)
    shapes[:, 3, 1:] = np.sin(bend) * np.array([np.cos(phi), np.sin(phi)]).T
    return shapes * arm[:, None, None]


def torsion_laws(
    probes: ProbeBox, kind: str, kinds: np.ndarray, types: np.ndarray, arm: float, style: str
) -> list[TorsionLaw]:
    """Return each kind's law, or refuse one whose torque depends on its shape."""

    def scan(phi: np.ndarray, size: np.ndarray, bend: float, charge: float = 0) -> list[np.ndarray]:
        """Return the energy, its slope in φ, the ends' distance, and the slope in that."""
        shapes = _twisted(phi, size, bend)
        every = np.broadcast_to(shapes, (len(kinds), *shapes.shape))
        readings = probes.read(types, every, (kind, kinds.tolist()), charge)
        line = (shapes[:, 0] - shapes[:, 3]).T
        push = readings.force[:, :, 0].transpose(2, 0, 1)
        r = np.linalg.norm(line, axis=0)
        central = push[0] / line[0]
        slope = (push[2] - central * line[2]) * size * np.sin(bend)
        return [readings.energy, slope, np.broadcast_to(r, slope.shape), -central * r]

    phi = (np.arange(720) + 0.5) * np.pi / 360 - np.pi
    energy, slope, *_ = scan(phi, np.full(phi.size, 1.5 * arm), 1.2)
    # A second scan holds one φ, away from any symmetry, and changes the size.
    held = 610
    steady = np.full(1024, phi[held])
    sizes = np.geomspace(0.3, 2, 1024) * arm
    _, again, r, pull = scan(steady, sizes, 1.0)
    charged = scan(steady[-2:], sizes[-2:], 1.0, 1.0)[3] - pull[:, -2:]
    laws = []
    for n, number in enumerate(kinds):
        scale = abs(slope[n]).max() + abs(pull[n] * r[n])
        if (abs(again[n] - slope[n, held]) > 1e-6 * scale).any():
            raise _refuse(kind, style, number)
        ends = None
        if abs(pull[n] * r[n]).max() > 1e-8 * abs(slope[n]).max():
            work = scipy.interpolate.CubicSpline(r[n], pull[n]).antiderivative()(r[n])
            # Beyond the table the force is dispersion, whose energy is −r/6 times its slope.
            ends = Curve(r[n], work - work[-1] - r[n, -1] * pull[n, -1] / 6, pull[n])
        weight = round(float(-charged[n, -1] * r[n, -1] ** 2 / COULOMB), 9)
        laws.append(TorsionLaw(Curve(phi, energy[n], slope[n]), ends, weight))
    return laws


def fourier(curve: Curve, orders: int = 13) -> Float[np.ndarray, "2 orders"] | None:
    """Return the cosine and sine series of a torsion, if it has a short one."""
    n = np.arange(orders)[:, None]
    waves = np.array([np.cos(n * curve.x), np.sin(n * curve.x)])
    series = waves @ curve.energy * np.where(n.T, 2, 1) / curve.x.size
    series[abs(series) < 1e-10 * abs(series).max()] = 0
    slope = (series[1] * n.T) @ waves[0] - (series[0] * n.T) @ waves[1]
    return series if agree(slope[0], curve.slope, 7) else None
