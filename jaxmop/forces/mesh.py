"""The smooth part of Ewald's sum, by the smooth particle mesh (Essmann and others, 1995).

Along an open z the mesh has a vacuum, and the slab correction of Yeh and Berkowitz (1999), in its
form for a charged slab, takes out the field of the images.
`docs/theory/method.md` derives the stress.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import DTypeLike

from jaxmop.arrays import AnyArray
from jaxmop.constants import COULOMB
from jaxmop.device import Share
from jaxmop.forces import mesh_size
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.splines import Stencil
from jaxmop.forces.term import Term
from jaxmop.mop.continuum import Continuum
from jaxmop.mop.sharp import Segments
from jaxmop.space.box import Box
from jaxmop.space.points import Species

Strain = Float[AnyArray, "3 3"] | None


class _Cloud(NamedTuple):
    """This device's charges of a range, on the mesh; and the sums over all of that range."""

    share: Share
    charge: Float[Array, " points"]
    z: Float[Array, " points"]
    stencil: Stencil
    mesh: Float[Array, "x y z"]
    moments: Float[Array, "3"]  # Σ q, Σ q z, Σ q z²


def _swelling(strain: Strain, dtype: DTypeLike) -> Float[AnyArray, ""]:
    """Return the real volume over that of the reference box."""
    return 1.0 if strain is None else jnp.diagonal(strain).prod().astype(dtype)


def _across(
    strain: Float[Array, "3 3"], slopes: list[Float[AnyArray, "..."]]
) -> list[Float[AnyArray, "..."]]:
    """Return a real gradient, from one in the reference box."""
    real: list[Array] = []
    for k, slope in enumerate(slopes):
        real.append((slope - sum(strain[m, k] * real[m] for m in range(k))) / strain[k, k])
    return real


class Mesh(Term):
    """The energy `q_i q_j erf(αr)/r` of all pairs and their images, times Coulomb's constant.

    It acts between the charges of `first`, which are fluid, and those of `second`.
    """

    part: ClassVar[str] = "mesh"
    first: Species = eqx.field(static=True)
    second: Species = eqx.field(static=True)
    alpha: float = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    length: tuple[float, ...] = eqx.field(static=True)
    height: float | None = eqx.field(static=True)  # that the charges may span along an open z
    pushes_along_z: bool = eqx.field(static=True, default=True)  # LAMMPS's `nozforce` does not

    @classmethod
    def of(
        cls,
        fluid: Species,
        charges: np.ndarray,
        box: Box,
        cutoff: float,
        accuracy: float,
        height: float | None = None,
        alpha: float | None = None,
    ) -> "Mesh":
        """Return a mesh for the fluid alone. An open z needs `height`. x and y are periodic."""
        length = box.length
        if height is not None:
            length = (*length[:2], height + mesh_size.vacuum(length[:2], accuracy))
        volume = length[0] * length[1] * (height or length[2])
        alpha, shape, order = mesh_size.choose(charges, length, volume, cutoff, accuracy, alpha)
        return cls(fluid, fluid, alpha, shape, order, length, height)

    @property
    def internal(self) -> bool:
        return self.second.fluid

    @property
    def _volume(self) -> float:
        return math.prod(self.length)

    def _spread(self, at: Configuration, atoms: Species) -> _Cloud:
        assert at.charges is not None
        share = at.device.for_sums.share(atoms.atoms)
        dtype = at.moved.dtype
        rows = slice(atoms.start, atoms.stop)
        x = share.of((at.points().coarse + at.points().fine)[:, rows])
        charge = share.only(share.of(at.charges[rows]))
        scale = np.divide(self.shape, self.length)[:, None].astype(x.dtype)
        place = (x - np.array(at.field.box.lower, x.dtype)[:, None]) * scale
        stencil = Stencil.of(place, self.shape, self.order, dtype, at.device.accelerator)
        mesh = stencil.spread(charge)
        z = x[2].astype(dtype)
        moments = jnp.stack([(charge * z**n).sum() for n in range(3)])
        mesh, moments = at.device.totals(mesh, moments)
        return _Cloud(share, charge, z, stencil, mesh, moments)

    def _waves(self, dtype: DTypeLike, strain: Strain) -> list[Float[AnyArray, "..."]]:
        k = [wave.astype(dtype) for wave in mesh_size.wave_numbers(self.shape, self.length)]
        return k if strain is None else _across(strain.astype(dtype), k)

    def _filter(self, dtype: DTypeLike, strain: Strain) -> Float[AnyArray, "x y waves"]:
        """Return the factor from the charges' transform to the potential's, in Gaussian units."""
        best = mesh_size.influence(self.shape, self.length, self.alpha, self.order)
        best = (best * math.prod(self.shape) / self._volume).astype(dtype)
        if strain is None:
            return best
        old, new = (sum(k**2 for k in self._waves(dtype, each)) for each in (None, strain))
        change = jnp.exp(jnp.minimum((old - new) / (4 * self.alpha**2), 60))
        change /= _swelling(strain, dtype)
        return best * change * old / jnp.where(new > 0, new, 1)

    def _felt(self, target: _Cloud, source: _Cloud, strain: Strain) -> tuple[Array, Array]:
        """Return the energy of each charge of `target` in the field of `source`, and its force."""
        spectrum = jnp.fft.rfftn(source.mesh) * self._filter(source.mesh.dtype, strain)
        *slopes, potential = target.stencil.gather(jnp.fft.irfftn(spectrum, self.shape))
        field = [
            -slope * (n / side)
            for slope, n, side in zip(slopes, self.shape, self.length, strict=True)
        ]
        if strain is not None:
            field = _across(strain.astype(potential.dtype), field)
        total, dipole, spread = source.moments
        z = target.z
        rate = 2 * math.pi / self._volume / _swelling(strain, potential.dtype)
        if self.height is None:  # a net charge has a uniform background
            potential -= rate * total / (2 * self.alpha**2)
        else:
            potential -= rate * (spread - 2 * dipole * z + total * (z**2 + self.length[2] ** 2 / 6))
            field[2] -= 2 * rate * (dipole - total * z)
        if not self.pushes_along_z:
            field[2] = jnp.zeros_like(potential)
        return COULOMB * target.charge * potential, COULOMB * target.charge * jnp.stack(field)

    def _each(self, at: Configuration) -> Iterator[tuple[slice, _Cloud, Array, Array]]:
        """Yield the points of each distinct range, with their cloud, energies and forces."""
        clouds = {atoms: self._spread(at, atoms) for atoms in (self.first, self.second)}
        for target, source in {self.first: self.second, self.second: self.first}.items():
            cloud = clouds[target]
            energy, force = self._felt(cloud, clouds[source], at.field.strain)
            yield slice(target.start, target.stop), cloud, energy, force

    def add_forces(self, at: Configuration, force: Array) -> Array:
        for rows, cloud, _, on_range in self._each(at):
            force = force.at[:, rows].add(cloud.share.placed(on_range))
        return force

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        for rows, cloud, in_field, _ in self._each(at):
            self_energy = (
                self.internal * COULOMB * self.alpha / math.sqrt(math.pi) * cloud.charge**2
            )
            energy = energy.at[rows].add(cloud.share.placed(in_field / 2 - self_energy))
        return energy

    def continuum(self, at: Configuration, velocity: Array | None = None) -> Continuum:
        """Return the field of stress, and of energy flux if there is a `velocity`.

        The stress is quadratic in the charges. With the current `q v_b` in place of one of the
        two, its column `b` is minus a flux of energy, and its force a power.
        """
        field = self._stress(at)
        if velocity is None:
            return field
        charges = jnp.asarray(at.field.charges)

        def of_charges(charges: Array) -> tuple[Array, Array]:
            recharged = eqx.tree_at(lambda f: f.charges, at.field, charges)
            continuum = self._stress(at._replace(field=recharged))
            return continuum.stress, continuum.force

        def along(b: Array) -> tuple[Array, Array]:
            current = charges * velocity[b, -charges.size :].astype(charges.dtype)
            stress, force = jax.jvp(of_charges, (charges,), (current,))[1]
            return stress[..., b] / 2, force[b] / 2

        flux, power = (parts.sum(0) for parts in jax.lax.map(along, jnp.arange(3)))
        stress = jnp.concatenate([field.stress, flux[..., None]], axis=-1)
        return field._replace(stress=stress, force=jnp.vstack([field.force, power]))

    def _stress(self, at: Configuration) -> Continuum:
        """Return the Maxwell stress of Gaussian clouds of variance `s²`, plus `s² ρ ∂E` inside.

        For one cloud alone the two nearly balance in every place, so its large stress on itself
        leaves little for the faces' sums to make up.
        """
        cloud = self._spread(at, self.first)
        dtype = cloud.mesh.dtype
        strain = at.field.strain
        xp = np if strain is None else jnp  # in a fixed box the filters are constants
        volume = self._volume * _swelling(strain, dtype)
        node = volume / math.prod(self.shape)  # the volume around one node
        k = self._waves(dtype, strain)
        square = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
        spectrum = jnp.fft.rfftn(cloud.mesh)
        whole = self._filter(dtype, strain)
        half = xp.sqrt(whole * 4 * np.pi / (node * xp.where(square > 0, square, np.inf)))
        half = half.astype(dtype)
        field = [jnp.fft.irfftn(spectrum * half * (-1j * wave), self.shape) for wave in k]
        # The clouds' charge takes half of the smoothing, and their field the other half.
        smoothing = xp.exp(-xp.minimum(square / (8 * self.alpha**2), 40)).astype(dtype)
        charge = jnp.fft.irfftn(spectrum * smoothing, self.shape)
        potential = spectrum * (whole / smoothing)
        places = [
            jnp.asarray(lower + np.arange(n) * side / n, dtype)
            for lower, n, side in zip(at.field.box.lower, self.shape, self.length, strict=True)
        ]
        rate = 4 * math.pi / volume
        total, dipole, _ = cloud.moments
        steepening = far = 0.0
        # A periodic box with a net charge has a uniform background, which has a stress too.
        uniform: Array | float = rate * total**2 / (8 * self.alpha**2 * volume)
        if self.height is not None:
            z = at.coordinates.coarse[2, : at.field.fluid_atoms]
            middle = ((z.min() + z.max()) / 2).astype(dtype)
            places[2] -= self.length[2] * jnp.round((places[2] - middle) / self.length[2])
            field[2] -= rate * (dipole - total * places[2])
            # Far from a charged slab the stress is uniform. It moves nothing, and is left out.
            steepening = rate * total
            far = (rate * total * self.length[2] / 2) ** 2
            uniform = 0.0

        energy = (field[0] ** 2 + field[1] ** 2 + field[2] ** 2 - far) / 2
        stress = {}
        for a in range(3):
            for b in range(a + 1):
                gradient = jnp.fft.irfftn(potential * k[a] * k[b], self.shape)
                maxwell = field[a] * field[b] - (a == b) * energy - (a == b == 2) * far
                local = (
                    charge * (gradient + (a == b == 2) * steepening) / (4 * self.alpha**2 * node)
                )
                value = maxwell / (4 * math.pi) + local + (a == b) * uniform
                stress[a, b] = stress[b, a] = COULOMB * value / at.device.for_sums.shards
        own_force = cloud.share.placed(self._felt(cloud, cloud, strain)[1])
        force = jnp.pad(
            own_force, ((0, 0), (self.first.start, at.moved.shape[1] - self.first.stop))
        )
        tensor = jnp.stack([jnp.stack([stress[a, b] for b in range(3)], -1) for a in range(3)])
        if not self.pushes_along_z:
            tensor = tensor.at[..., 2].set(0)
        if strain is not None:  # as the force on an area of the reference box
            areas = _swelling(strain, dtype) / jnp.diagonal(strain).astype(dtype)
            tensor *= areas[:, None, None, None, None]
        return Continuum(tensor, places, tuple(np.divide(self.length, self.shape).tolist()), force)

    def virial(self, at: Configuration) -> Array:
        stress = self.continuum(at).stress
        sides = 1 if at.field.strain is None else jnp.diagonal(at.field.strain)
        return -self._volume * sides * jnp.stack([stress[k, ..., k].mean() for k in range(3)])

    def segments(self, at: Configuration) -> Iterator[Segments]:
        yield from ()
