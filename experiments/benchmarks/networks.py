"""What a custom energy of the graph is given: its edges against the live ones, and its calls.

The energy is a soft repulsion that spans the argon and the walls of a slit. Nothing is timed.
"""

import jax
import jax.numpy as jnp

import jaxmop
from experiments.shared import common

STEPS = 400
CUTOFF = 0.6  # nm
LATTICE = {"species": "wall", "lattice": "sc", "spacing": "0.26 nm", "motion": "fixed"}
ARGON = {"potential": "lj-smoothed", "sigma": "0.34 nm", "epsilon": "1 kJ/mol", "cutoff": "0.85 nm"}
SLIT = {
    "timestep": "5 fs",
    "boundary": "p p f",
    "box": {"size": ["2.6 nm", "2.6 nm", "4.16 nm"]},
    "species": {"argon": {"mass": "39.95 u"}, "wall": {"mass": "60 u"}},
    "pair": [{"name": name, "between": ["argon", name], **ARGON} for name in ("argon", "wall")],
    "many_body": [
        {
            "name": "net",
            "potential": "custom",
            "cutoff": f"{CUTOFF} nm",
            "species": ["argon", "wall"],
        }
    ],
    "solid": [
        LATTICE | {"name": "floor", "region": {"z": ["0 nm", "0.5 nm"]}},
        LATTICE | {"name": "lid", "region": {"z": ["3.6 nm", "4.1 nm"]}},
    ],
    "fluid": {"species": "argon", "count": 380, "region": {"z": ["0.5 nm", "3.6 nm"]}},
    "stage": [
        {"name": "melt", "duration": "2 ps", "temperature": "110 K"},
        {"name": "sample", "duration": f"{5 * STEPS} fs", "measure": True},
    ],
}


def main() -> None:
    args = common.options(__doc__, "networks").parse_args()
    calls: list[tuple[int, int]] = []  # the edges and the live edges of each

    def energy(graph: jaxmop.Graph) -> jax.Array:
        edges = graph.live.size
        jax.debug.callback(lambda live: calls.append((edges, int(live))), graph.live.sum())
        each = jnp.where(graph.live, (CUTOFF**2 - (graph.vectors**2).sum(1)) ** 2, 0)
        return jax.ops.segment_sum(each, graph.receivers, graph.species.size)

    melted = jaxmop.simulate(SLIT, potentials={"net": energy}).model(potentials={"net": energy})
    with jax.enable_x64(True):
        jaxmop.rollout(melted, STEPS)  # in which lists may grow
        calls.clear()
        jax.block_until_ready(jaxmop.rollout(melted, STEPS))
    jax.effects_barrier()
    edges, live = map(sum, zip(*calls, strict=True))
    found = {"edges over live edges": edges / live, "evaluations a step": len(calls) / STEPS}
    print(found)
    common.store(args.results, found)


if __name__ == "__main__":
    main()
