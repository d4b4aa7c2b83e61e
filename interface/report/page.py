"""The page: the answer first, then all that it rests on."""

import base64
import hashlib
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import PurePath
from typing import TypeVar

from imprel.answers.results import Distribution, Result
from imprel.answers.studies import Comparison, Sensitivity
from imprel.dsl.suggestions import counted
from imprel.output import display, markup
from imprel.output.document import Document, Heading, Notes, Table
from imprel.plots import canvas
from imprel.plots.bounds import bounds_panel
from imprel.plots.figures import evidence_panels, explanation_panels, panel_of
from imprel.presenter import describe
from imprel.recipe import Recipe
from imprel.report.formulas import typeset
from imprel.report.listing import highlight

Study = TypeVar("Study", Comparison, Sensitivity)

_LIBRARIES = ("numpy", "scipy", "scikit-learn", "cvxpy", "highspy", "pint", "matplotlib")


@dataclass(frozen=True)
class Review:
    recipe: Recipe
    results: Sequence[Result]
    # The command that repeats the run.
    command: str
    studies: Sequence[Comparison | Sensitivity]
    # Why something that was asked for is missing.
    omissions: Sequence[str]
    # Of each limit state, if there are observations.
    bands: Sequence[Distribution]

    def each(self, kind: type[Study]) -> list[Study]:
        return [study for study in self.studies if isinstance(study, kind)]


def render(review: Review) -> str:
    model = review.recipe.ir
    sections = {
        "Why it fails": [
            (Document([Heading(x.limit), *display.of_design_points(x)]), explanation_panels(x))
            for x in review.results
            if x.upper.design_points
        ],
        "What the bounds rest on": [
            (Document(display.of_grounds(x)), evidence_panels(x)) for x in review.results
        ],
        "Before and after the observations": [(Document([]), [panel_of(x)]) for x in review.bands],
        "Backends compared": [(describe([x]), [panel_of(x)]) for x in review.each(Comparison)],
        "What to measure next": [(describe([x]), [panel_of(x)]) for x in review.each(Sensitivity)],
    }
    return markup.render(
        "imprel.report",
        "page.html",
        display=display,
        counted=counted,
        svg_uri=_svg_uri,
        review=review,
        title=f"Reliability of {PurePath(model.file).name}",
        version=_version("imprel"),
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        warnings=_warnings(review),
        bounds_panel=bounds_panel(review.results),
        sections=sections,
        typeset=typeset(model.text),
        highlighted=highlight(model.text),
        summary=Document([b for b in describe([model]).blocks if not isinstance(b, Heading)]),
        inputs_panel=panel_of(model),
        record=_record(review),
    )


def _warnings(review: Review) -> list[str]:
    lines = []
    for result in review.results:
        own = [*result.warnings] or ["the run did not converge"] * (not result.converged)
        lines += [f"{result.limit}: {each}" for each in own]
    for comparison in review.each(Comparison):
        found = [f"backends DISAGREE: {each}" for each in comparison.disagreements]
        found += [f"`{name}` failed: {why}" for name, why in comparison.failed.items()]
        lines += [f"{comparison.limit}, in the comparison: {each}" for each in found]
    lines += [
        f"{study.baseline.limit}: the ranking of the inputs has warnings of its own, shown with it"
        for study in review.each(Sensitivity)
        if study.warnings
    ]
    return [*lines, *review.omissions]


def _record(review: Review) -> Document:
    model = review.recipe.ir
    digest = hashlib.sha256(model.text.encode("utf-8", "backslashreplace")).hexdigest()
    versions = [f"{name} {version}" for name in _LIBRARIES if (version := _version(name))]
    rows = [
        ["model file", model.file],
        ["SHA-256 of its text", digest],
        ["seed", str(review.results[0].seed)],
        ["imprel", _version("imprel")],
        ["Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"],
        ["libraries", ", ".join(versions)],
    ]
    caution = "A run that a time limit or Ctrl-C cut short will not repeat exactly."
    runs = [*review.results, *(result for each in review.each(Comparison) for result in each)]
    notes = Notes([] if all(each.converged for each in runs) else [caution])
    return Document([Table(["item", "value"], rows), notes])


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


def _svg_uri(panel: canvas.Panel) -> str:
    image = canvas.encoded(canvas.compose([panel]), "svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"
