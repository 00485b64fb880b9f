"""The files that generated scripts read."""

import numpy as np

MOLECULES = {
    "dimer": ([(-0.35, 0, 0), (0.35, 0, 0)], [(1, 2)], []),
    "bent": ([(0, 0, 0), (0.4, 0.3, 0), (-0.4, 0.3, 0)], [(1, 2), (1, 3)], [(2, 1, 3)]),
}


def molecule_file(kind, sigma):
    points, bonds, angles = MOLECULES[kind]
    sections = {
        "Coords": [[sigma * x for x in point] for point in points],
        "Types": [[1 + (k > 0)] for k in range(len(points))],
        "Bonds": [(1, *bond) for bond in bonds],
        "Angles": [(1, *angle) for angle in angles],
    }
    text = f"{kind}\n\n{len(points)} atoms\n{len(bonds)} bonds\n{len(angles)} angles\n"
    for name, rows in sections.items():
        lines = [" ".join(map(str, (k, *row))) for k, row in enumerate(rows, start=1)]
        text += f"\n{name}\n\n" + "\n".join(lines) + "\n" if rows else ""
    return text


def _lines(*tables):
    return "".join(f"{value:.12g}\n" for table in tables for value in table)


def potential(style, sigma, eps):
    """The pair style and the file of a made-up liquid, whose element is A."""
    if style.startswith("sw"):
        pairs = 7.05 * (style == "sw")
        return "sw", f"A A A {eps} {sigma} 1.8 10 1.2 -0.3333 {pairs} 0.6022 4 0 0\n"
    rho, r = np.linspace(0, 30, 300), np.linspace(0, 2 * sigma, 400)
    if style == "local/density":
        head = (
            f"a\nb\n1 {rho.size}\n\n{1.2 * sigma} {1.7 * sigma}\n1 2\n1 2 3\n0 30 {rho[1]:.12g}\n"
        )
        return style, head + _lines(0.01 * eps * rho**2) + "\n"
    fading = (1 - r / r[-1]) ** 3
    head = f"a\nb\nc\n1 A\n{rho.size} {rho[1]:.12g} {r.size} {r[1]:.12g} {r[-1]:.12g}\n1 1 1 fcc\n"
    pair = 8 * eps * np.exp(6 * (1 - r / sigma)) * fading * r
    return style, head + _lines(-3 * eps * np.sqrt(rho + 0.1), 4 * fading, pair)
