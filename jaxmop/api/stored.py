"""Opening, reporting on and resuming an output directory, whatever it holds."""

from pathlib import Path

from jaxmop.analysis.record import Record
from jaxmop.api.result import Result
from jaxmop.api.run_results import result_of
from jaxmop.api.simulate import PathLike, run_in
from jaxmop.api.sweep import group_checkpoints, sweep_in
from jaxmop.api.sweep_result import SweepResult
from jaxmop.engines.native.checkpoints import RunCheckpoints, as_run
from jaxmop.engines.native.design import read_design
from jaxmop.engines.native.run.progress import Saved
from jaxmop.errors import InputError
from jaxmop.runtime.stopping import Stopper
from jaxmop.settings.units import seconds
from jaxmop.store.directory import Directory
from jaxmop.topology.from_settings import Potentials


def _latest(checkpoints: RunCheckpoints) -> Saved | Record:
    saved = checkpoints.latest()
    if saved is None:
        raise InputError(f"{checkpoints.folder} holds no checkpoint")
    return saved


def load(directory: PathLike) -> Result | SweepResult:
    """Open the newest checkpoint of a run, a sweep or an analysis, even one that is still running.

    Args:
        directory: The output directory.

    Returns:
        A `SweepResult` for a sweep, and otherwise a `Result`.

    Example:
        >>> short = {
        ...     "stage.equilibrate.duration": "0 ps",
        ...     "stage.relax.duration": "0 ps",
        ...     "stage.sample.duration": "0.5 ps",
        ...     "grid.x": 5,
        ... }
        >>> result = jaxmop.simulate("couette-small", "runs/short", set=short)
        >>> jaxmop.load("runs/short").summary["density"] == result.summary["density"]
        True
    """
    output = Directory(Path(directory))
    if not output.sweep.exists():
        saved = _latest(RunCheckpoints(output.checkpoints))
        return result_of(saved) if isinstance(saved, Saved) else Result(saved)
    design, groups, _ = read_design(output.sweep)
    batches = [as_run(_latest(each)) for each in group_checkpoints(output, len(groups))]
    return SweepResult(design, output.settings(), groups, batches)


def report(directory: PathLike) -> Result | SweepResult:
    """Write the fields, summary and report of the newest checkpoint into its directory."""
    output = Directory(Path(directory))
    if not output.checkpoints.is_dir():
        raise InputError(f"{output.path} holds no jaxmop run: it has no checkpoints")
    with output.reporting():
        result = load(directory)
        if not result.finished:
            output.mark_reported(0)  # so that the run writes its own results when it ends
        result.save(output.path)
    return result


def resume(
    directory: PathLike,
    *,
    extend: str | None = None,
    potentials: Potentials | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
    batch: int | None = None,
    devices: int | None = None,
) -> Result | SweepResult:
    """Go on with a run, a sweep, an attached script or an analysis from its newest checkpoint.

    Args:
        directory: The output directory.
        extend: A time, such as `"10 ns"`, by which to lengthen the last stage.
        potentials: The custom potentials with which the run began, as in `simulate`.
        max_walltime: Stop cleanly before this much time has passed, as in `simulate`.
        progress: Whether to show progress on standard error.
        batch: The most members or replicas that one device takes at once, as in `sweep`.
        devices: How many of JAX's devices to use. It may differ from the number used so far.

    Returns:
        A `SweepResult` for a sweep, and otherwise a `Result`.

    Example:
        >>> short = {
        ...     "stage.equilibrate.duration": "0 ps",
        ...     "stage.relax.duration": "0 ps",
        ...     "stage.sample.duration": "0.5 ps",
        ...     "grid.x": 5,
        ... }
        >>> first = jaxmop.simulate("couette-small", "runs/short", set=short)
        >>> longer = jaxmop.resume("runs/short", extend="0.5 ps")
        >>> print(f"{longer.sampled_time:.3f} ns")
        0.001 ns
    """
    output = Directory(Path(directory))
    stopper = Stopper(seconds(max_walltime))
    if output.attached.exists():
        from jaxmop.api.attach import attach_to_script

        return attach_to_script(output, None, extend, stopper, progress)
    if output.analysis.exists():
        from jaxmop.api.analyze import analyze_run
        from jaxmop.sources.stored_run import Request

        if extend or max_walltime:
            raise InputError("An analysis takes neither extend nor max_walltime")
        return analyze_run(Request.in_directory(output), output, progress)
    if output.sweep.exists():
        return sweep_in(output, None, extend, potentials, stopper, progress, batch, devices)
    return run_in(output, None, extend, potentials, stopper, progress, devices, batch=batch)
