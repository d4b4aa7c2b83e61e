"""The flags that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from imprel.backends.core.errors import UsageError
from imprel.output import files

if TYPE_CHECKING:
    from imprel.recipe import Recipe

ModelFile = Annotated[Path, Argument(metavar="FILE", help="The model file.", show_default=False)]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Replace a constant or parameter; units work."),
]
BackendName = Annotated[
    str | None, Option("--backend", "-b", metavar="NAME", help="The method. [default: auto]")
]
LimitName = Annotated[str | None, Option(metavar="NAME", help="Only this limit state.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
AsCsv = Annotated[bool, Option("--csv", help="Print CSV.")]
PlotFile = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Also draw it, as .png, .svg or .pdf.")
]
MaxPf = Annotated[
    str | None,
    Option(metavar="P", help="Decide whether Pf <= P, and say so by the exit code."),
]
MinBeta = Annotated[
    str | None, Option(metavar="B", help="The same, for a reliability index of B or more.")
]
# These have flags of their own, so `--option` refuses them.
_OWN_FLAGS = ("backend", "limit", "set", "trust", "request")


def _text(metavar: str, help: str) -> Any:
    """Values stay text here, so that `1e6` is a count and one place checks them all."""
    return Option(metavar=metavar, help=help)


Workers = Annotated[str | None, _text("N", "How many calls or chunks run at once.")]
Trust = Annotated[
    bool, Option("--trust", help="Let the model run code, and read files in other folders.")
]
TrustToRead = Annotated[bool, Option("--trust", help="Let the model read files in other folders.")]
Keep = Annotated[str | None, _text("failed|all", "Keep the working folders of these runs.")]
KeepIn = Annotated[str | None, _text("FOLDER", "Where to keep them. [default: imprel-runs]")]


@dataclass(frozen=True)
class RunOptions:
    seed: Annotated[str | None, _text("N", "Fix the random numbers. [default: drawn]")] = None
    precision: Annotated[
        str | None,
        _text(
            "X",
            "Relative standard error on each bound; for `certified`, the relative width. "
            "[default: 0.01; 0.05 for `certified` and `kriging`]",
        ),
    ] = None
    samples: Annotated[str | None, _text("N", "A fixed sample size.")] = None
    max_calls: Annotated[str | None, _text("N", "The most calls of the limit state.")] = None
    max_seconds: Annotated[str | None, _text("X", "The most time.")] = None
    workers: Workers = None
    relax: Annotated[
        bool | None, Option("--relax/--no-relax", help="Replace parametric p-boxes by envelopes.")
    ] = None
    black_box: Annotated[
        bool | None, Option("--black-box", help="Treat the formula as a black box.")
    ] = None
    trust: Trust = False
    journal: Annotated[
        str | None, _text("FILE", "Keep each run of a black box here, and reuse those kept.")
    ] = None
    scheduler: Annotated[str | None, _text("ADDRESS", "Spread the work over a Dask cluster.")] = (
        None
    )
    wait: Annotated[
        str | None, _text("SECONDS", "How long a cluster may have no worker. [default: 20]")
    ] = None
    keep: Keep = None
    keep_in: KeepIn = None
    overrides: Overrides = None
    own: Annotated[
        list[str] | None,
        Option("--option", "-O", metavar="KEY=VALUE", help="One of the backend's own options."),
    ] = None

    def load(self, file: Path, plot: Path | None = None) -> "Recipe":
        """Also checks the picture's path, so that a slip in it costs no solve."""
        from imprel.recipe import Recipe

        overrides = pairs("--set", self.overrides)
        recipe = Recipe.of_file(file).given(overrides, None, None, self.trust)
        # Compiling the model makes its inputs known.
        if plot is not None and recipe.ir:
            files.destination(plot, files.PICTURES, [self.journal])
        return recipe

    def keywords(self) -> dict[str, Any]:
        """The options as a model's questions take them."""
        shared = {each.name: getattr(self, each.name) for each in fields(self)}
        del shared["overrides"], shared["own"], shared["trust"]
        own = {key.replace("-", "_"): value for key, value in pairs("--option", self.own).items()}
        if flags := [key for key in own if key in _OWN_FLAGS]:
            raise UsageError(f"there is no option `{flags[0]}`; it has a flag of its own")
        if twice := [key for key in own if shared.get(key) is not None]:
            raise UsageError(f"`{twice[0]}` is given twice")
        return shared | own


def at_most_one(**flags: bool) -> None:
    if len(given := [f"--{name}" for name, on in flags.items() if on]) > 1:
        raise UsageError(f"give only one of {' and '.join(given)}")


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for each in given or ():
        key, equals, value = (part.strip() for part in each.partition("="))
        if not (key and equals and value):
            raise UsageError(f"{flag} takes NAME=VALUE, not {each!r}")
        if key in found:
            raise UsageError(f"{flag} gives `{key}` twice")
        found[key] = value
    return found


def with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take all of RunOptions as flags, and receive them as its argument `run`."""
    shared = inspect.signature(RunOptions).parameters
    own = inspect.signature(command).parameters
    parameters = [each for each in own.values() if each.name != "run"] + list(shared.values())

    @wraps(command)
    def gather(**arguments: Any) -> None:
        command(run=RunOptions(**{name: arguments.pop(name) for name in shared}), **arguments)

    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {each.name: each.annotation for each in parameters}
    return gather
