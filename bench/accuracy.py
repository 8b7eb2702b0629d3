"""The MSE of the cdf at the mean, from 10,000 cycles: the 2020 paper's setting, then ours by steps."""

from common import hrms, mm1, print_row, print_setting

import regenjax as rj

REPLICATIONS = 10_000
FIVE = ["exponential", "convolution", "corrected", "gamma", "bootstrap"]
CASES = [
    ("HRMS 0.1", hrms(0.1), rj.samplers.ZeroVarianceApprox(), 0.3667),
    ("M/M/1 10", mm1(10), rj.samplers.RateSwap(), 0.5612),
]


def main():
    print_setting()
    print_row("case", "setting", "estimator", "MSE", "std. error", "gain", header=True)
    for name, model, sampler, crude_fraction in CASES:
        settings = {
            "the paper's": {
                "sampler": sampler,
                "crude_fraction": crude_fraction,
                "conditional": False,
            },
            "default sampler": {"conditional": False},
            "and conditioning": {},
        }
        baseline, times = None, [rj.solve(model).mean()]
        for setting, options in settings.items():
            methods = FIVE if options else [*FIVE, "renewal"]
            study = rj.study(
                model, REPLICATIONS, times=times, methods=methods, coverage=False, **options
            )
            best = min(FIVE, key=lambda method, study=study: study.mse[method][0])
            for method in [best] if options else [best, "renewal"]:
                mse = study.cdf.interval("mse", method)
                baseline = baseline or mse.value[0]
                label = "the default" if method == "renewal" else setting
                print_row(
                    name,
                    label,
                    method,
                    f"{mse.value[0]:.2e}",
                    f"{mse.stderr[0]:.0e}",
                    f"{baseline / mse.value[0]:.3g}",
                )


if __name__ == "__main__":
    main()
