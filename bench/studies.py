"""Studies and batches, beside an earlier release."""

from argparse import Namespace

from bench.release import ROOT, SCRIPT, checked_out, warm_seconds
from bench.timing import duration, header, row, versus

STUDY = "dg.power(paper, paper.groups, simulations={count}, seed=1{draws})"
OMNIBUS = STUDY.replace("seed", "tests='omnibus', seed")
AR1 = """
cov = 0.5 ** np.abs(np.subtract.outer(range(1000), range(1000)))
def paper(rng, size): return rng.multivariate_normal(np.zeros(1000), cov, (size, 120))
paper.groups = np.arange(120) % 4
"""
GENES = (
    "x, groups = rng.normal(size=(20_000, 200)), np.arange(200) % 2",
    "dg.disco_batch(x[:{count}], groups, seed=1)",
    20_000,
)
WORK = {
    "`power`, 2,000 runs, 4 × 30 rows, p = 1,000": (
        "paper = dg.alternatives.NoncentralT(0.06, dimension=1000)", STUDY, 2000
    ),
    "`power`, 10,000 runs, p = 10": ("paper = dg.alternatives.NoncentralT(0.2)", STUDY, 10_000),
    "`power` with `omnibus`, 300 runs, p = 10": (
        "paper = dg.alternatives.NoncentralT(0.2)", OMNIBUS, 300
    ),
    "the same, 100 runs, p = 1,000": (
        "paper = dg.alternatives.NoncentralT(0.06, dimension=1000)",
        OMNIBUS,
        100,
    ),
    "`power`, AR(1), 1,000 runs, p = 1,000": (AR1, STUDY, 1000),
    "10,000 data sets, N = 120, p = 10, R = 199": (
        "x, groups = rng.normal(size=(10_000, 120, 10)), np.arange(120) % 4",
        "dg.disco_batch(x[:{count}], groups, permutations=199, seed=1)",
        10_000,
    ),
    "20,000 genes, N = 200, two groups, R = 999": GENES,
    "the same, counts of which 90% are 0": (
        GENES[0].replace("rng.normal(", "rng.poisson(0.1, "), *GENES[1:]
    ),
}  # fmt: skip


def main(arguments: Namespace) -> None:
    header("work", f"commit {arguments.release}", "array API alone", "with kernels")
    with checked_out(arguments.release) as release:
        for name, (setup, call, count) in WORK.items():
            if arguments.only and arguments.only not in name:
                continue

            def script(
                kernels: bool, draws: str, setup: str = setup, call: str = call, count: int = count
            ) -> str:
                warming, work = (call.format(count=c, draws=draws) for c in (count // 10, count))
                return SCRIPT.format(setup=setup, kernels=kernels, warming=warming, work=work)

            draws = ", draws='device'"
            scripts = {release: script(True, draws), ROOT: script(True, draws)}
            old, fast = warm_seconds(scripts, max(1, arguments.repeats // 2))
            (plain,) = warm_seconds({ROOT: script(False, "")}, 1)
            row(name, duration(old), versus(plain, old), versus(fast, old))
