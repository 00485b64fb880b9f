"""The paper's liquid bridge at full size: at rest for its angle, then sheared for figure 4."""

import common
from builtin import keep

import jaxmop

GRID = {"grid.symmetric": True, "grid.interaction_every": 40}


def main() -> None:
    parser = common.options(__doc__, "")
    parser.add_argument(
        "--rest", nargs=2, default=["500 ps", "500 ps"], metavar=("SETTLE", "SAMPLE")
    )
    parser.add_argument(
        "--moving", nargs=2, default=["500 ps", "2 ns"], metavar=("RELAX", "SAMPLE")
    )
    parser.add_argument("--paper", action="store_true", help="the paper's durations (530 ns)")
    args = parser.parse_args()
    (settle, still), (relax, sample) = (
        (("10 ns",) * 2, ("10 ns", "500 ns")) if args.paper else (args.rest, args.moving)
    )
    changes = {
        "contact-line-static": {
            "stage.equilibrate.duration": settle,
            "stage.sample.duration": still,
        },
        "contact-line": {
            "start_from": str(args.work / "contact-line-static"),
            "skin": "0.11 nm",  # a little faster in so cold a liquid
            "stage.melt.duration": "0 ps",
            "stage.equilibrate.duration": "0 ps",
            "stage.relax.duration": relax,
            "stage.sample.duration": sample,
        },
    }
    for name, own in changes.items():
        result = jaxmop.simulate(name, args.work / name, set=own | GRID, progress=True)
        keep(result, args.work / name, args.results / name, {})


if __name__ == "__main__":
    main()
