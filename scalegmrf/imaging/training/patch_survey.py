"""Read every image once: to count its patches, and to find the channels and units that all share.

A header would not do, since it does not show that a file is truncated, or what its values span.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from scalegmrf.engine.runners.runner import Runner
from scalegmrf.errors import warn
from scalegmrf.imaging.calibration.channel_groups import are_balanced
from scalegmrf.imaging.calibration.channel_units import ValueSample, without_wild_values
from scalegmrf.imaging.chunked.task_waves import compute_in_waves
from scalegmrf.imaging.pixels import Ranges, Scale
from scalegmrf.imaging.training.patch_sources import Part, Sheet, read_part, reading_tasks
from scalegmrf.progress import progress
from scalegmrf.storage.locations import OutOfSightError


@dataclass(frozen=True)
class Rules:
    """What a task must know to tell which patches of a sheet count."""

    patch_size: int
    data_range: float | None
    bounds: np.ndarray | None = None
    """(channels or 1, 2): values beyond these are outliers, such as hot pixels or a fill value."""

    def planes(self, sheet: Sheet) -> list[np.ndarray]:
        """The sheet's planes, with outliers masked too."""
        if self.bounds is None:
            return sheet.planes
        least, most = self.bounds.T
        return [np.ma.masked_where((p < least) | (p > most), p, copy=False) for p in sheet.planes]

    def positions(self, plane: np.ndarray) -> np.ndarray | range:
        """The flat indices of the patches that hold no masked value, among all of a plane's."""
        size = self.patch_size
        height, width = (max(side - size + 1, 0) for side in plane.shape[:2])
        if not np.ma.is_masked(plane):
            return range(height * width)
        touches = maximum_filter(np.ma.getmaskarray(plane).any(axis=2), size, origin=-(size // 2))
        return np.flatnonzero(~touches[:height, :width])


@dataclass(frozen=True)
class Finding:
    """What one sheet offers."""

    part: int
    sheet: int
    positions: tuple[int, ...]
    """How many patches each of its planes has."""
    n_passed_over: int
    """How many more it would have without gaps."""
    sides: tuple[int, ...]
    scale: Scale
    limits: np.ndarray
    """(channels, 2): the lowest and highest values, or NaN if there are none."""
    bulk: np.ndarray
    """The same without borders and outliers, or NaN if the channel is blank."""
    is_photograph: bool
    caution: str | None


@dataclass(frozen=True)
class Survey:
    """The sheets that are usable, and what they have in common."""

    findings: list[Finding]
    n_channels: int
    rules: Rules
    ranges: Ranges | None
    """The black and the white of each channel, if the values do not suit their dtype's range."""


def survey(
    runner: Runner, parts: list[Part], rules: Rules, n_channels: int | None, verbose: bool
) -> Survey:
    """Warns of all that is left out. ``n_channels=None`` leaves their number to the images."""
    images: dict[tuple[int, int], list[Finding]] = defaultdict(list)
    reasons: dict[tuple[int, int], str] = {}
    for at, found in enumerate(_inspected(runner, parts, range(len(parts)), rules, verbose)):
        if isinstance(found, str):
            reasons[parts[at].number, 0] = found
        for finding in [] if isinstance(found, str) else found:
            images[parts[at].number, finding.sheet].append(finding)

    def skip(why: Callable[[list[Finding]], str | None]) -> None:
        for key, findings in list(images.items()):
            if reason := why(findings):
                reasons[key] = f"cannot use {parts[findings[0].part].name}: {reason}"
                del images[key]
        if not images:
            count, first = parts[-1].number, reasons[min(reasons)]
            raise ValueError(f"none of the {count} images is usable; the first: {first}")

    skip(partial(_why_no_patches, rules.patch_size))
    n_channels = n_channels or _most_usual_channels(list(images.values()))
    skip(partial(_why_not_convertible, n_channels))
    if rules.data_range is not None or not _are_in_other_units(list(images.values())):
        skip(_why_implausible)
    for (number, _), reason in sorted(reasons.items()):
        warn(f"skipped image {number}: {reason}")

    findings, ranges = [finding for image in images.values() for finding in image], None
    if rules.data_range is None:
        ranges, bounds = _units(findings, n_channels)
        _warn_of_unfilled_ranges(list(images.values()), is_stretched=ranges is not None)
        if bounds is not None:
            rules = replace(rules, bounds=bounds)
            findings = _without_outliers(runner, parts, findings, rules, verbose)
    _warn_of_gaps(findings, parts, rules)
    return Survey(findings, n_channels, rules, ranges)


def extremes(findings: Sequence[Finding]) -> tuple[float, float]:
    """The lowest and the highest value of all."""
    low, high = _spanning(np.concatenate([finding.limits for finding in findings]))
    return float(low), float(high)


def _inspected(
    runner: Runner, parts: list[Part], wanted: Sequence[int], rules: Rules, verbose: bool
) -> list[list[Finding] | str]:
    """For each of the ``wanted`` parts, what its sheets offer, or why it cannot be read."""
    tasks = reading_tasks("survey", _inspect, rules, [(parts[at], at) for at in wanted])
    with progress("Reading images", len(tasks), show=verbose) as meter:
        return [found for batch in compute_in_waves(runner, tasks, meter) for found in batch]


def _inspect(rules: Rules, part: Part, given: Any, at: int) -> list[Finding] | str:
    try:
        sheets = read_part(part, given)
    except (OSError, ValueError) as error:
        if part.is_region or isinstance(error, OutOfSightError):
            raise  # One file among many can be done without, but a damaged store should be mended.
        return str(error)
    return [_finding(rules, sheet, at, number) for number, sheet in enumerate(sheets)]


def _finding(rules: Rules, sheet: Sheet, part: int, number: int) -> Finding:
    planes = rules.planes(sheet)
    first = planes[0]
    positions = tuple(len(rules.positions(plane)) for plane in planes)
    n_passed_over = len(planes) * len(rules.positions(np.ma.getdata(first))) - sum(positions)
    limits, bulk = np.full((2, first.shape[2], 2), np.nan)
    used = [plane for plane, count in zip(planes, positions, strict=True) if count]
    scale = Scale.of(first.dtype.newbyteorder("="), rules.data_range or sheet.white)
    if used and first.dtype.itemsize == 1:  # Such values are never rescaled, and this is quicker.
        limits[:] = min(plane.min() for plane in used), max(plane.max() for plane in used)
    elif used:
        tame = without_wild_values(used, scale, may_stretch=True)
        for channel in range(first.shape[2]):
            values = ValueSample.of(used, channel)
            limits[channel] = values.low, values.high
            values = ValueSample.of(tame, channel)
            bulk[channel] = values.bulk if values.low < values.high else np.nan
    facts = first.shape[:2], scale, limits, bulk, sheet.is_photograph, sheet.caution
    return Finding(part, number, positions, n_passed_over, *facts)


def _weight(image: list[Finding]) -> int:
    return sum(sum(finding.positions) for finding in image)


def _spanning(intervals: np.ndarray) -> np.ndarray:
    """The interval that holds all of (n, ..., 2). NaN stands for an empty one."""
    return np.stack([np.fmin.reduce(intervals[..., 0]), np.fmax.reduce(intervals[..., 1])], axis=-1)


def _why_no_patches(patch_size: int, image: list[Finding]) -> str | None:
    if _weight(image):
        return None
    if any(finding.n_passed_over for finding in image):
        return "every patch of it holds NaN, infinity or a masked value"
    height, width = image[0].sides
    return f"{width} × {height} is smaller than a patch of {patch_size} pixels"


def _most_usual_channels(images: list[list[Finding]]) -> int:
    """Photographs count as RGB. So does all that is grey, if any image has three channels."""
    counts = [len(image[0].limits) for image in images]
    is_rgb = 3 in counts or all(image[0].is_photograph for image in images)
    weights: Counter[int] = Counter()
    for count, image in zip(counts, images, strict=True):
        weights[3 if count == 1 and is_rgb else count] += _weight(image)
    return weights.most_common(1)[0][0]


def _why_not_convertible(n_channels: int, image: list[Finding]) -> str | None:
    own = len(image[0].limits)
    if own == n_channels or {own, n_channels} == {1, 3}:
        return None
    return (
        f"it has {own} channels, and the patches have {n_channels}; extract it apart from other "
        "kinds of image and without color, or give channel_axis=None for patches of one channel"
    )


def _why_implausible(image: list[Finding]) -> str | None:
    try:
        return image[0].scale.complaint(*extremes(image), narrow=False)
    except ValueError as error:
        return str(error)


def _follow_one_dtype(findings: list[Finding]) -> bool:
    """Whether all have one dtype, and no file declares a range, as one of 12 bits does."""
    return {finding.scale for finding in findings} == {Scale.of(findings[0].scale.dtype, None)}


def _are_in_other_units(images: list[list[Finding]]) -> bool:
    """Whether most images are far from their dtype's range, and not just a stray one."""
    implausible = sum(_weight(image) for image in images if _why_implausible(image))
    return _follow_one_dtype([image[0] for image in images]) and 2 * implausible >= sum(
        map(_weight, images)
    )


def _units(findings: list[Finding], n_channels: int) -> tuple[Ranges | None, np.ndarray | None]:
    """The ranges that suit the values if their dtype's does not, and bounds for any outliers.

    All images share them. Stretching each would give a dark frame's noise the contrast of a scene.
    """
    scale = findings[0].scale
    if scale.dtype.itemsize == 1 or not _follow_one_dtype(findings):
        return None, None
    bulk = _spanning(np.concatenate([finding.bulk for finding in findings]))[None]
    if np.isnan(bulk).any():  # Each sheet is blank.
        if not _why_implausible(findings):
            return None, None
        bulk = np.array([extremes(findings)])
    elif all(len(f.bulk) == n_channels and not f.is_photograph for f in findings):
        apart = _spanning(np.array([finding.bulk for finding in findings]))
        apart = np.where(np.isnan(apart), bulk, apart)
        is_color = n_channels == 3 and are_balanced(np.ptp(apart, axis=1).tolist())
        bulk = bulk if is_color else apart
    scales = [scale.suited_to(low, high) for low, high in bulk.tolist()]
    margins = np.maximum([each.span for each in scales], np.ptp(bulk, axis=1))
    bounds = bulk + np.outer(margins, [-1, 1])
    ranges = tuple((each.black, each.black + each.span) for each in scales)
    ranges *= n_channels // len(ranges)
    is_plain = set(scales) == {scale}
    has_outliers = any(_has_outliers(finding, bounds) for finding in findings)
    if is_plain and not _why_implausible(findings):
        return None, None
    return None if is_plain else ranges, bounds if has_outliers else None


def _has_outliers(finding: Finding, bounds: np.ndarray) -> bool:
    lows, highs = finding.limits.T
    return bool(((lows < bounds[:, 0]) | (highs > bounds[:, 1])).any())


def _without_outliers(
    runner: Runner, parts: list[Part], findings: list[Finding], rules: Rules, verbose: bool
) -> list[Finding]:
    """Count again in the parts that have outliers, which only the whole survey could tell."""
    assert rules.bounds is not None
    wanted = sorted({f.part for f in findings if _has_outliers(f, rules.bounds)})
    again = dict(zip(wanted, _inspected(runner, parts, wanted, rules, verbose), strict=True))
    recounted = []
    for finding in findings:
        if isinstance(found := again.get(finding.part), str):
            raise OSError(found)
        recounted.append(finding if found is None else found[finding.sheet])
    if not _weight(recounted):
        raise ValueError("every patch holds an outlier or a gap; give data_range to keep outliers")
    return recounted


def _warn_of_unfilled_ranges(images: list[list[Finding]], *, is_stretched: bool) -> None:
    scales = dict.fromkeys(image[0].scale for image in images)
    for scale in scales:
        alike = [image for image in images if image[0].scale == scale]
        low, high = extremes([finding for image in alike for finding in image])
        if white := scale.better_white(low, high):
            remedy = "they are scaled to fill it; to set the scale yourself, " * is_stretched
            apart = ", and extract these images apart from the others" if len(scales) > 1 else ""
            warn(
                f"in {len(alike)} image(s), the {scale.dtype} values run from {low:g} to {high:g}, "
                f"which is little of their range, {scale.black:g} to {scale.black + scale.span:g}; "
                f"{remedy}give data_range={white}{apart}"
            )


def _warn_of_gaps(findings: list[Finding], parts: list[Part], rules: Rules) -> None:
    cautions = {parts[f.part].number: f.caution for f in reversed(findings) if f.caution}
    for number in sorted(cautions):
        warn(cautions[number])
    if n_passed_over := sum(finding.n_passed_over for finding in findings):
        share = n_passed_over / (n_passed_over + _weight(findings))
        first = next(parts[finding.part].name for finding in findings if finding.n_passed_over)
        outliers = ", or one a whole range beyond the rest, which giving data_range would keep"
        warn(
            f"passed over {100 * share:.3g}% of the positions, first in {first}: their patches "
            f"hold NaN, infinity or a masked value{'' if rules.bounds is None else outliers}"
        )
