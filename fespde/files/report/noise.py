"""A set's noise in words."""

import numpy as np

from ...models.observations import Observations


def noise_form(data: Observations) -> list[str]:
    """What there is to say of it, beside its std."""
    errors, words = data.errors, []

    def given(value: object) -> str:
        return "learned" if value in (None, "learn") else f"{value:g}"

    if errors.transform:
        words.append("on a log scale")
    if errors.counted:
        words.append("growing as the counts fall")
    if errors.relative:
        share = "a learned share" if errors.relative == "learn" else f"{100 * errors.relative:g}%"
        words.append(f"with {share} of the reading")
        if errors.relative == "learn" and errors.least_relative:
            words.append(f"{100 * errors.least_relative:g}% of it besides")
    if errors.is_heavy:
        words.append(f"heavy tails (ν {given(errors.tails)})")
    if errors.is_correlated:
        along = f" along {errors.along}" * bool(errors.along)
        within = f" within each {' and '.join(errors.within)}" * bool(errors.within)
        reach = f", range {given(errors.range)}" * bool(errors.along)
        words.append(f"a part correlated{along}{within} (std {given(errors.correlated)}{reach})")
    if limits := int(np.count_nonzero(data.bounds)):
        words.append(f"{limits:,} limit{'s' * (limits > 1)}")
    return words
