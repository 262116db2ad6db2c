"""Monte Carlo studies: the tables of Wang et al. and Coles et al., and estimated covariances.

No result is a time. Name the studies to run; the default is all of them.
"""

import numpy as np
from scipy import special

import ptainfer as pt
from benchmarks.common import DATA, parser, print_table
from ptainfer import timing
from ptainfer.constants import DAY, YEAR

ERROR = 1e-6
SPAN = 14.2  # years
COUNT = 225
# The plateau in yr³, the corner in 1 / yr, and the slope.
RED = {"weak": (1e-24, 0.3, 2.5), "strong": (1e-17, 0.01, 5.5)}
SHOWN = ("sin", "cos", "t sin", "t cos", "parallax", "jump", "F0", "F1")
LOSSES = {"Huber": ("huber", None), "Bisquare": ("bisquare", None)}
LOSSES |= {"Welsch 2.11": ("welsch", 2.11), "Welsch 2.9846": ("welsch", None)}


def pulsar(years, errors, columns):
    design = np.column_stack(list(columns.values()))
    toas = 55000 * DAY + years * YEAR
    return pt.Pulsar(
        "J0000+0000", toas, 0 * years, errors, design_matrix=design, timing_parameters=[*columns]
    )


def coles_pulsar(years, errors):
    """A quadratic, position, proper motion, parallax and a jump, with the origin at mid-span."""
    t = years - (years.min() + years.max()) / 2
    sin, cos = np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)
    columns = [sin, cos, t * sin, t * cos, np.cos(4 * np.pi * t), 1.0 * (t > 0), t, t**2]
    return pulsar(t, errors, dict(zip(SHOWN, columns, strict=True)) | {"Offset": t**0})


def even():
    return coles_pulsar(np.linspace(0, SPAN, COUNT), np.full(COUNT, ERROR))


def uneven():
    """The observing days of J1455-3330 (NANOGrav 15 yr), with their errors scaled to a median of 1 µs."""
    real = pt.read_pulsar(DATA / "ng15" / "J1455-3330.hdf5")
    order = np.argsort(real.toas)
    day = np.cumsum(np.diff(real.toas[order], prepend=real.toas.min()) > DAY / 2)
    errors = np.bincount(day, real.errors[order] ** -2.0) ** -0.5
    times = np.bincount(day, real.toas[order]) / np.bincount(day)
    return coles_pulsar(times / YEAR, ERROR * errors / np.median(errors))


def true_covariance(psr, plateau, corner, slope):
    """From SciPy's Bessel function, so that the truth shares no code with the estimate."""
    nu, x = (slope - 1) / 2, 2 * np.pi * corner * np.abs(psr.toas[:, None] - psr.toas) / YEAR
    with np.errstate(invalid="ignore"):
        shape = np.where(x > 0, (x / 2) ** nu * special.kv(nu, x), special.gamma(nu) / 2)
    return YEAR**2 * plateau * corner * np.sqrt(np.pi) * shape / special.gamma(slope / 2) + np.diag(
        psr.errors**2
    )


def realisations(psr, covariance, count, seed=0):
    lower, generator = np.linalg.cholesky(covariance), np.random.default_rng(seed)
    return [psr.replace(residuals=lower @ generator.standard_normal(len(psr))) for _ in range(count)]


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def scatter(fits):
    """The rms of each parameter, and that of its reported error."""
    return rms([fit.offsets for fit in fits]), rms([list(fit.uncertainties.values()) for fit in fits])


def wang(count):
    generator, t = np.random.default_rng(0), np.linspace(-5, 5, 300)
    columns = {"1": t**0, "t": t, "sin": np.sin(2 * np.pi * t), "cos": np.cos(2 * np.pi * t)}
    template = pulsar(t, np.full(len(t), ERROR), columns)
    cases = {
        "30% of errors 5 times wider": lambda z: z * np.where(generator.random(len(t)) < 0.3, 5, 1),
        "5% of TOAs at +6 sigma": lambda z: z + 6 * (generator.random(len(t)) < 0.05),
        "Gaussian": lambda z: z,
    }
    rows = []
    for case, spoil in cases.items():
        psrs = [
            template.replace(residuals=ERROR * spoil(generator.standard_normal(len(t)))) for _ in range(count)
        ]
        # One-sided outliers bias the constant, so the ratios are means over the other three parameters.
        plain = scatter([timing.wls(psr) for psr in psrs])[0]
        found = [scatter([timing.wls(p, robust=loss, tuning=a) for p in psrs]) for loss, a in LOSSES.values()]
        rows.append(
            [case, *(f"{np.mean((a / plain)[1:]):.3f} ({np.mean((a / e)[1:]):.2f})" for a, e in found)]
        )
    print(f"Robust rms over least squares' (and over the reported error), {count} realisations")
    print_table(["Noise", *LOSSES], rows)


def coles(count):
    rows = []
    for name, law in RED.items():
        covariance = true_covariance(even(), *law)
        psrs = realisations(even(), covariance, count)
        noise = timing.gls(psrs[0], covariance).noise
        actual, reported = scatter([timing.gls(psr, noise) for psr in psrs])
        rows.append(
            [name, "WLS rms / GLS rms", *(scatter([timing.wls(psr) for psr in psrs])[0] / actual)[:8]]
        )
        rows.append([name, "GLS rms / its error", *(actual / reported)[:8]])
    print(f"With the true covariance, {count} realisations")
    print_table(["Red noise", "Ratio", *SHOWN], rows)


def with_columns(psr, columns):
    """The baselines: timing noise taken up by further columns, and errors scaled by chi²."""
    return timing.wls(psr.replace(design_matrix=np.column_stack([psr.design_matrix, columns])), rescale=True)


def polynomial(psr, degree=12):
    x = 2 * (psr.toas - psr.toas.min()) / np.ptp(psr.toas) - 1
    return with_columns(psr, np.polynomial.legendre.legvander(x, degree)[:, 3:])


def harmonic(psr, count=5):
    phase = 2 * np.pi * np.outer(psr.toas - psr.toas.min(), np.arange(1, count + 1)) / np.ptp(psr.toas)
    return with_columns(psr, np.hstack([np.sin(phase), np.cos(phase)]))


def estimated(count):
    methods = {
        "WLS": lambda psr: timing.wls(psr, rescale=True),
        "Polynomial": polynomial,
        "Harmonic": harmonic,
        "Cholesky": lambda psr: timing.gls(psr, timing.estimate_covariance(psr)),
        "Cholesky, exponential": lambda psr: timing.gls(psr, timing.estimate_covariance(psr, method="weak")),
    }
    honesty, efficiency = [], []
    for sampling, template in (("even", even()), ("uneven", uneven())):
        for name, law in RED.items():
            covariance = true_covariance(template, *law)
            psrs = realisations(template, covariance, count)
            best = scatter([timing.gls(psr, covariance) for psr in psrs])[0][:8]
            for method, fit in list(methods.items())[: None if name == "weak" else -1]:
                actual, reported = (each[:8] for each in scatter([fit(psr) for psr in psrs]))
                honesty.append([sampling, name, method, *(actual / reported)])
                efficiency.append([sampling, name, method, *(actual / best)])
    for title, rows in (
        ("the reported error", honesty),
        ("that of GLS with the true covariance", efficiency),
    ):
        print(f"Actual rms over {title}, {count} realisations ({len(template)} uneven TOAs)")
        print_table(["Sampling", "Red noise", "Method", *SHOWN], rows)


def spectrum(count):
    rows = []
    for sampling, full in (("even", even()), ("uneven", uneven())):
        template = full.replace(design_matrix=None)
        covariance = true_covariance(template, *RED["strong"])
        frequencies = np.arange(2, 9) / np.ptp(template.toas)
        plateau, corner, slope = RED["strong"]
        truth = YEAR**3 * plateau * (1 + (frequencies * YEAR / corner) ** 2) ** (-slope / 2)
        psrs = realisations(template, covariance, count)
        noises = [timing.estimate_covariance(psr) for psr in psrs]
        spectra = {
            "Cholesky, true covariance": [timing.cholesky_spectrum(p, covariance, frequencies) for p in psrs],
            "Cholesky, estimated": [*map(timing.cholesky_spectrum, psrs, noises, [frequencies] * count)],
            "Lomb-Scargle": [timing.lomb_scargle(p, frequencies) for p in psrs],
            "Weighted Lomb-Scargle": [timing.lomb_scargle(p, frequencies, weighted=True) for p in psrs],
        }
        for method, found in spectra.items():
            mean = np.mean([each.power for each in found], axis=0)
            rows.append(
                [sampling, method, np.polyfit(np.log(frequencies), np.log(mean), 1)[0], mean[-1] / truth[-1]]
            )
        slopes = [noise.parameters["slope"] for noise in noises]
        rows.append([sampling, "The fitted law", f"-{np.mean(slopes):.2f} ± {np.std(slopes):.2f}", ""])
    print(f"The mean spectrum from 2 / T to 8 / T under a slope of -5.5, {count} realisations")
    print_table(["Sampling", "Method", "Slope", "Power at 8 / T over the truth"], rows)


STUDIES = {
    "wang": (wang, 1000),
    "coles": (coles, 1000),
    "estimated": (estimated, 100),
    "spectrum": (spectrum, 50),
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    arguments = options.parse_args()
    for chosen in arguments.studies or STUDIES:
        study, size = STUDIES[chosen]
        study(size // 12 if arguments.quick else size)
