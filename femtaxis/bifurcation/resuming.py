"""Take up a branch where it ended, within the same range or a wider one."""

import os
from dataclasses import replace
from typing import Any

from femtaxis.equations.model import Model
from femtaxis.results.storage.comparison import difference
from femtaxis.solvers.nonlinear.arclength import with_unit_tangent
from femtaxis.support.errors import FemtaxisError

from .branch import Branch
from .driver import Driver
from .family import BranchFamily
from .records import Leg, Options, Sample
from .tracing import curve_of


def resumed(
    branch: Branch, model: Model | None, between: Any, options: Options,
    output: str | os.PathLike[str] | None, overwrite: bool, progress: bool | None,
) -> Branch:  # fmt: skip
    family = _family_of(branch, model, branch.between if between is None else between)
    if branch.values.min() < min(family.between) or branch.values.max() > max(family.between):
        raise FemtaxisError(
            f"The branch already spans {branch.values.min():g} to {branch.values.max():g}, which "
            f"between={between!r} does not cover. Give a wider range."
        )
    driver = Driver(family, options, output, overwrite, progress)
    family.warn_if_stand_in()
    return driver.run([(_reopened(leg, family), None) for leg in branch._legs])


def _family_of(branch: Branch, model: Model | None, between: Any) -> BranchFamily:
    family = BranchFamily(
        branch.model if model is None else model, branch.domain, branch.parameter, between, branch.order
    )
    if family.model is branch.model:
        family.stands_for = branch._family.stands_for
    elif other := difference(branch._family.described(), family.described(), branch.parameter):
        raise FemtaxisError(
            f"The branch belongs to {other}. Give the model that it was found with. To follow another one "
            "from here, give ft.continuation a state of this branch as start=."
        )
    return family


def _reopened(old: Leg, family: BranchFamily) -> Leg:
    leg = replace(old, samples=[], events=list(old.events))
    for sample in old.samples:
        # Lengths are measured against the range, so a new range changes them.
        curve = curve_of(family, leg.least_sizes, sample.point.x)
        point = with_unit_tangent(curve, sample.point.x, sample.point.tangent)
        leg.samples.append(Sample(point, replace(sample.spectrum)))
    if leg.samples and leg.reason in ("range", "max_points"):
        leg.reason = "unfinished"
    return leg
