"""Whether a run has come to rest, and in what kind of state."""

import numpy as np

from .frames import ENOUGH_FRAMES, ScaledFrames, spaced

# The first four are shares of a field's size.
_SETTLED = 1e-3  # the most that may be left of its movement
_FLAT = 1e-6  # a ripple below this is no pattern,
_FAINTEST = 1e-10  # unless it does not fade at all and is above this
_ROUND_OFF = 1e-11
_NOISE = 100  # tolerances: time steps' errors never die out, and keep a weakly damped oscillation at tens
_OF_TRAVEL = 0.01  # noise is at most this share of all movement, or a very short run would seem at rest
_DECAYING, _LASTING = 0.9, 0.999  # ratios from one quarter to the next: clearly falling, and not at all
_OF_PATTERN = 0.02  # the share of a steady pattern's height by which it may still move
_RECOVERY = 1.05  # a field that grows by this factor in the last quarter is not at rest, however faint
_PHASES = (0, 0.382, 0.707)  # of the last gap, in no simple ratio: a forcing may vanish at the frames' times


def resting_state(frames: ScaledFrames) -> tuple[str, str] | None:
    """Return the verdict and its reason for a run that barely moves at its end, and None for any other."""
    times, last = frames.times, len(frames.times) - 1
    # Two stretches of about equal length, which are quarters unless the frames are uneven.
    middle = last - max(last // 4, 2)
    first = min(int(np.abs(times - (2 * times[middle] - times[last])).argmin()), middle - 1)
    before, late = frames.movement(range(first, middle + 1)), frames.movement(range(middle, last + 1))
    if late.max() > _SETTLED:
        return None
    if not _equations_agree(frames):
        return "undetermined", (
            "The last frames are alike, yet the equations say that the state moves. The frames may be a "
            "whole number of periods apart: simulate with more frames."
        )
    if recovering := _recovering(frames, middle):
        return "changing", recovering
    spread, record = frames.spread(last), frames.run.record
    noise = _NOISE * (record.rtol * np.maximum(spread, _FLAT) + record.atol / frames.scales)
    travelled = np.abs(frames[last] - frames[0]).max()
    is_noise = late <= np.maximum(np.minimum(noise, _OF_TRAVEL * travelled), _ROUND_OFF)
    lengths = (times[middle] - times[first]) / (times[last] - times[middle])
    slowing = late * lengths / np.maximum(before, 1e-300)
    if (~is_noise & (slowing > _DECAYING)).any():
        return None
    # The sum of a geometric series bounds what is still to come.
    left = np.where(is_noise, late, late / (1 - np.minimum(slowing, _DECAYING)))
    if left.max() > _SETTLED:
        return None
    amount = f" by more than {late.max():.0e} of its size" if late.any() else ""
    reason = f"Since t = {times[middle]:.4g}, no field has moved{amount}."
    lasts = (spread > _FLAT) | ((spread > _FAINTEST) & (spread > _LASTING * frames.spread(middle)))
    if (lasts & (left < _OF_PATTERN * spread)).any():
        return "steady pattern", reason
    is_fading = (spread <= _FLAT) | ((spread < _SETTLED) & (spread < _DECAYING * frames.spread(middle)))
    return ("constant", reason) if is_fading.all() else None


def _recovering(frames: ScaledFrames, first: int) -> str | None:
    """Describe a component that seems to have died out, but grows steadily from the frame ``first`` on."""
    times, last = frames.times, len(frames.times) - 1
    numbers = spaced(range(first, last + 1), ENOUGH_FRAMES)
    sizes = np.array([frames.system.node_weights @ np.abs(frames[n]) for n in numbers])
    rises = (np.diff(sizes, axis=0) > 0).all(axis=0) & (sizes[-1] > _RECOVERY * sizes[0]) & (sizes[0] > 0)
    if not rises.any():
        return None
    # Round-off may rise by chance too, but not at the rate that the equations give.
    observed = np.log(sizes[-1] / sizes[0]) / (times[last] - times[first])
    rates = (np.sign(frames[last]) * frames.rate(times[last], frames[last])).sum(axis=0) / sizes[-1]
    rates = rates if frames.has_rates else observed
    for column in np.flatnonzero(rises & (rates > 0.5 * observed) & (rates < 2 * observed)):
        return (
            f"{frames.labels[column]} is faint, but since t = {times[first]:.4g} it has grown "
            f"at the rate {observed[column]:.2g}. Simulate for longer."
        )
    return None


def _equations_agree(frames: ScaledFrames) -> bool:
    """Tell whether the last frame's rates, in the mean, are no more than a slight error in it would cause."""
    last = len(frames.times) - 1
    values, ripple, end = frames[last], frames.ripple(last), frames.times[last]
    shapes = np.array([np.ones_like(values), ripple / np.maximum(np.abs(ripple).max(axis=0), _FLAT)])

    def mean_rates(time: float, state: np.ndarray) -> np.ndarray:
        return (shapes * frames.rate(time, state, at_rest=True)).sum(axis=1) / frames.space.domain.measure

    gap, rates = end - frames.times[last - 1], mean_rates(end, values)
    allowed = np.full_like(rates, _SETTLED / gap)
    for shape in shapes:
        for column in np.eye(values.shape[1]):
            allowed += np.abs(mean_rates(end, values + _SETTLED * shape * column) - rates)
    # Stored samples of a map leave rates of their own, so then only a change with time counts.
    own = rates if frames.run.is_approximate or not frames.has_rates else 0
    return not any((np.abs(mean_rates(end - share * gap, values) - own) > allowed).any() for share in _PHASES)
