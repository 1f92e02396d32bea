"""The thesis's equations as printed, solved by SciPy. The tests and the benchmark hold the kernels against them."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import lambertw


def absorption(a_max, t_max, a):
    s = 2 + lambertw(2 * np.exp(-2) * (np.exp(a) - 2)).real

    def rate(t):
        if t <= 0 or s * t_max / t > 600:
            return 0.0
        return a_max * t_max**2 * s * np.exp(s) / (2 * t**2 * (np.exp(s * t_max / t) + np.exp(a) - 2))

    return rate


def solved(parameters, previous, start, points, **options):
    insulin, a_max, t_max, a, sensitivity, slope, decay, trigger = parameters
    own, earlier = absorption(a_max, t_max, a), absorption(*previous[:3])

    def change(t, state):
        g, i = state
        secreted = slope * (g - trigger) if g > 1 / slope + trigger else np.exp(slope * (g - trigger) - 1)
        return own(t) + earlier(t + previous[3]) - sensitivity * g * i, secreted - decay * i

    minutes = 5.0 * np.arange(points)
    return solve_ivp(change, (0, minutes[-1]), (start, insulin), t_eval=minutes, **options).y[0]
