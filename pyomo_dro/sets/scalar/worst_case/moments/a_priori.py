"""The error bound of the paper's convergence theorem."""


def convergence_bound(length: float, half_width: float, peak: float, delta: float) -> float:
    """Return the paper's bound for weight 1, from the support's length, half the width of the
    mean's interval, and the envelope's peak.
    """
    second = (2 * length + 1) * delta + 5 * delta**2 / 4
    mixed_in = max(2 * delta / (half_width + 2 * delta), second / (half_width**2 + second))
    return (5 * peak + 1) * delta + 2 * mixed_in
