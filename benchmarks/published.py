"""The commands on NANOGrav's 15 yr data, timed from start to finish, beside the published results."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

import ptainfer as pt
from benchmarks.common import DATA, RESULTS, parser, print_table

REDUCED, NOISE = DATA / "ng15_67_reduced.npz", DATA / "ng15" / "15yr_wn_dict.json"
B1855 = DATA / "ng15" / "B1855+09.hdf5"
JOBS = {
    "hd": ["gwb", REDUCED, "--orf", "hd"],
    "bayes": ["gwb", REDUCED, "--orf", "hd", "--bayes-factor", "--resume"],  # goes on from "hd"
    "slope": ["gwb", REDUCED, "--orf", "hd", "--gamma", "4.3333"],
    "curn": ["gwb", DATA / "ng15", "--noise", NOISE, "--orf", "curn"],
    "noise": ["noise", B1855],
    "map": ["noise", B1855, "--map"],
}
# 5%, 50% and 95% points; amplitudes in units of 1e-15.
PUBLISHED = {
    "hd": {"gw_log10_A": (3.70, 6.39, 10.56), "gw_gamma": (2.66, 3.25, 3.84)},
    "slope": {"gw_log10_A": (1.82, 2.40, 3.07)},
}


def quantiles(folder, published):
    posterior, rows = pt.read_posterior(folder)["posterior"], []
    for name, expected in published.items():
        draws = posterior[name].values if name == "gw_gamma" else 1e15 * 10 ** posterior[name].values
        for level, value in zip((0.05, 0.5, 0.95), expected, strict=True):
            error = float(array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="quantile", prob=level))
            found = np.quantile(draws, level)
            rows.append(
                [name, level, f"{found:.2f}", f"{error:.2f}", value, f"{(found - value) / error:+.1f}"]
            )
    print_table(["Parameter", "Level", "Found", "Monte Carlo error", "Published", "Errors apart"], rows)


def white_noise(folder, sampled):
    """Each published value's distance from ours, in standard deviations of the sampled posterior."""
    ours, widths = pt.read_noise(folder / "noise.json"), pt.summary(pt.read_posterior(sampled))
    published = pt.read_noise(NOISE)
    rows = [
        [name, f"{v:.3f}", f"{published[name]:.3f}", (v - published[name]) / widths[name]["sd"]]
        for name, v in ours.items()
    ]
    print_table(["Parameter", "Found", "Published", "Widths apart"], rows)


def plot(folder, path):
    import corner

    posterior = pt.read_posterior(folder)["posterior"]
    draws = np.c_[posterior["gw_gamma"].values.ravel(), posterior["gw_log10_A"].values.ravel()]
    style = {
        "color": "C0",
        "smooth": 1.0,
        "levels": (0.68, 0.95),
        "fill_contours": True,
        "plot_datapoints": False,
    }
    figure = corner.corner(
        draws, labels=["gamma", "log10 A"], truths=[3.25, np.log10(6.39e-15)], truth_color="C1", **style
    )
    figure.text(0.6, 0.75, "NANOGrav 15 yr\n67 pulsars, Hellings-Downs\n\nLines: published medians")
    figure.savefig(path, dpi=90)


def main():
    options = parser(__doc__)
    options.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}; by default all")
    options.add_argument("--plot", type=Path, help='where to save the plot of "hd"')
    given = options.parse_args()
    for job in given.jobs or (["curn"] if given.quick else JOBS):
        folder, start = RESULTS / job.replace("bayes", "hd"), time.perf_counter()
        arguments = [
            *JOBS[job],
            "--out",
            folder,
            *["--overwrite"] * (job != "bayes"),
            *["--draws", "20"] * given.quick,
        ]
        status = subprocess.run([sys.executable, "-m", "ptainfer", *map(str, arguments)]).returncode
        summary = json.loads((folder / "summary.json").read_text())
        seconds = time.perf_counter() - start
        print(f"{job}: status {status} after {seconds:.0f} s; {summary.get('diagnostics', '')}", flush=True)
        if job in PUBLISHED:
            quantiles(folder, PUBLISHED[job])
        if job in ("noise", "map"):
            white_noise(folder, RESULTS / "noise")
        if job == "hd" and given.plot:
            plot(folder, given.plot)


if __name__ == "__main__":
    main()
