"""Runs the commands of the guide as they are printed, and keeps their answers and figures."""

import json
import re
import shlex
import shutil
import subprocess
import time
from pathlib import Path

from experiments.shared import common

PAGES = {page.stem: page for page in sorted(common.ROOT.glob("docs/guide/*.md"))}


def commands(page: Path) -> list[str]:
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines()]


def main() -> None:
    parser = common.options(__doc__, "guide")
    parser.add_argument("--only", nargs="+", choices=PAGES, default=PAGES)
    args = parser.parse_args()
    shutil.copytree(common.ROOT / "examples", args.work / "examples", dirs_exist_ok=True)
    shown = set(
        re.findall(
            r"results/guide/(\S+\.(?:png|gif))", "".join(map(Path.read_text, PAGES.values()))
        )
    )
    for command in (command for name in args.only for command in commands(PAGES[name])):
        words, began = shlex.split(command, comments=True), time.perf_counter()
        if "--out" not in words:  # it prepares the input of the next command
            subprocess.run(words, cwd=args.work, check=True, capture_output=True)
            continue
        out = args.work / words[words.index("--out") + 1]
        shutil.rmtree(out, ignore_errors=True)
        done = subprocess.run(words, cwd=args.work, check=True, stdout=subprocess.PIPE, text=True)
        found = {
            "ran": command,
            "seconds": round(time.perf_counter() - began),
            "printed": done.stdout.splitlines(),
            "summary": json.loads((out / "summary.json").read_text()),
        }
        common.store(args.results / out.name, found)
        for figure in out.glob("figures/*"):
            if f"{out.name}/{figure.name}" in shown:
                shutil.copy(figure, args.results / out.name)


if __name__ == "__main__":
    main()
