"""J0900-3144's flat noise is red noise or is DM noise. Five seeds must give these modes the same weights."""

import numpy as np

import ptainfer as pt
from benchmarks.common import DATA, parser, print_table
from ptainfer.inference.posterior.mixing import bulk_ess

NAME = "J0900-3144"


def main():
    quick, rows = parser(__doc__).parse_args().quick, []
    pulsars = [pt.read_pulsar(DATA / "epta" / f"{NAME}.feather")]
    noise = pt.read_noise_model(DATA / "epta_noise" / "DR2new", pulsars)
    model = pt.presets.epta(pulsars, noise, published=True, background=None)
    for seed in range(1 if quick else 5):
        draws = pt.sample(model, 20 if quick else 3000, seed=seed, progress=False)["posterior"]
        flat_dm = (draws[f"{NAME}_dm_gp_gamma"] < draws[f"{NAME}_red_noise_gamma"]).values
        share, size = flat_dm.mean(), bulk_ess(flat_dm[..., None].astype(float))[0]
        rows.append([seed, share, np.sqrt(share * (1 - share) / size)])
    print_table(["Seed", "Weight of the mode whose DM noise is the flatter", "Monte Carlo error"], rows)


if __name__ == "__main__":
    main()
