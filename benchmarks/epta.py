"""CURN on the 8 EPTA pulsars, each with its own red, DM and scattering processes: "auto" against "nuts"."""

import warnings

import ptainfer as pt
from benchmarks.common import DATA, parser, print_table, timed


def main():
    quick = parser(__doc__).parse_args().quick
    model = pt.presets.epta(pt.read_pulsars(DATA / "epta"), dip=False)
    runs = {"auto": {"draws": 400, "ess": 400}, "nuts": {"draws": 150, "warmup": 150}}
    rows = []
    for sampler, options in runs.items():
        options = {"draws": 10, "warmup": 10} if quick else options
        with warnings.catch_warnings(action="ignore"):
            tree, seconds = timed(lambda s=sampler, o=options: pt.sample(model, sampler=s, **o))
        verdict = pt.convergence(tree)
        rates = verdict.ess / seconds, verdict.ess / tree.attrs["sampling_seconds"]
        rows.append([sampler, verdict.draws, seconds, f"{verdict.rhat:.3f}", f"{verdict.ess:.0f}", *rates])
        print(rows[-1], flush=True)
    print_table(
        ["Sampler", "Draws", "Seconds", "R-hat", "Worst ESS", "ESS per second", "Without warm-up"], rows
    )


if __name__ == "__main__":
    main()
