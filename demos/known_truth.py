"""How a demo with several fields shows its result beside the truth that made its data."""

import numpy as np

import fespde


def compare(posterior, truths, sensors, folder):
    """Draw each field, and print the share of nodes at which its 95% interval holds the truth."""
    for name, function in truths.items():
        own = posterior[name]
        truth, picture = own.space.interpolate(function), folder / f"{name}.png"
        fields = {"truth": truth, "mean": own.mean, "std": own.std}
        same = ["truth", "mean"]
        fespde.plot(own.space, fields, picture, sensors=sensors, same_scale=same, title=name)
        held = own.space.comm.allreduce(np.sum(np.abs(own.mean - truth) <= 1.96 * own.std))
        if own.space.comm.rank == 0:
            share = held / own.space.unknowns
            print(
                f"{name}: the 95% intervals hold the truth at {share:.1%} of nodes. See {picture}"
            )
    if posterior.space.comm.rank == 0:
        print(f"See {folder / 'report.html'}")
