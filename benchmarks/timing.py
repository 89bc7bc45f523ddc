"""Time rivals in turn, so that each meets the same state of the machine."""

import time


def best_times(rounds, **rivals):
    """The shortest time of each rival, in seconds."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, run in rivals.items():
            # The threads of one library's BLAS spin for a while, and would slow the next rival.
            time.sleep(0.2)
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def report(label, figure, target, met):
    print(f"{label}: {figure} (target {target}: {'met' if met else 'MISSED'})", flush=True)
