"""Whole commands, with an empty and a filled compilation cache; and other work than studies."""

import functools
import tempfile
from pathlib import Path

import harness
import jax

import jaxcascade as jc

SWEEP = "1e-5,3e-5,1e-4,3e-4,1e-3,3e-3,1e-2,3e-2 --bandwidth 0.1,1,10"
BARE_START = "import jax; jax.numpy.ones(1).block_until_ready()"
PHOTONS = "--input 1,1,1,1,1,1,0,0 --channel-loss 0.1"


def commands(folder: Path) -> None:
    def run(line: str, cache: str) -> tuple[float, float, str]:
        arguments = line.replace("FOLDER", str(folder)).split()
        return harness.run_process(
            "-m",
            "jaxcascade",
            *arguments,
            JAX_COMPILATION_CACHE_DIR=str(folder / cache),
        )

    study = "robustness FOLDER/4.npz -q --strength"
    lines = {
        "`--help`": "--help",
        "design, N = 4": "design hadamard:4 -q --out FOLDER/4.npz",
        "simulate, N = 4": "simulate FOLDER/4.npz -q",
        "robustness, N = 4, 10,000 runs": f"{study} 1e-3 --bandwidth 1 --samples 10000",
        "the paper's study, 24 × 10,000 runs": f"{study} {SWEEP} --samples 10000",
        "a million runs": f"{study} 1e-3 --bandwidth 1 --samples 1000000",
        "design, N = 8": "design haar:8 -q --out FOLDER/8.npz",
        "six photons in eight modes": f"photons FOLDER/8.npz -q {PHOTONS}",
        "design, N = 32": "design haar:32 -q --out FOLDER/32.npz",
        "simulate, N = 32": "simulate FOLDER/32.npz -q",
    }
    harness.heading("command", "cold, s", "cached, s", "cold", "cached", "peak MB")
    for number, (name, line) in enumerate(lines.items()):
        rounds = []  # the bare start runs in turn with the command, so both meet the same load
        for cache in (f"cache{number}-{k}" for k in range(3 if "N = 4" in name else 1)):
            bare = harness.run_process("-c", BARE_START)[0]
            (cold, memory, _), (warm, _, _) = run(line, cache), run(line, cache)
            rounds.append((bare, cold, warm))
        bare, cold, warm = map(min, zip(*rounds, strict=True))
        ratios = f"{cold / bare:.1f}×", f"{warm / bare:.1f}×"
        harness.row([name, round(cold, 1), round(warm, 1), *ratios, round(memory)])
    print(f"\nThe ratios are to a bare start of JAX, which last took {bare:.2f} s.")


def library() -> None:
    harness.heading("work", "first call, s", "later calls, s")
    targets = [jc.unitaries.haar(4, seed) for seed in range(1000)]
    work = {
        "design, N = 4": lambda: jc.design(targets[0]),
        "design_many, 1,000 unitaries, N = 4": lambda: jc.design_many(targets)[0],
    }
    protocol = jc.design(targets[0])

    def reached(pulses: jc.Pulses) -> jax.Array:
        return jc.fidelity(jc.transfer_matrix(pulses, method="diffrax"), protocol.target)

    gradient = jax.jit(jax.grad(reached))
    work["one gradient through diffrax, N = 4"] = functools.partial(gradient, protocol.pulses)
    for name, call in work.items():
        jax.clear_caches()
        harness.row([name, harness.timed(call)[0], harness.best_time(call, 2)])

    protocol = jc.design(jc.unitaries.hadamard(4))
    harness.heading("control variates, N = 4, Ω = 1", "variance of the mean falls by")
    noise = jc.PulseNoise([1e-5, 1e-4, 1e-3], 1.0)
    study = jc.robustness(protocol, noise, 20_000, control_variates=True)
    for point in study.rows():
        harness.row(
            [f"ε = {point['strength']:g}", point["std"] ** 2 / 20_000 / point["stderr"] ** 2]
        )


def main() -> None:
    # Before this process starts JAX, which on a GPU would take the memory that the commands need.
    with tempfile.TemporaryDirectory() as folder:
        commands(Path(folder))
    jc.use_all_cores()
    jax.config.update("jax_enable_x64", True)
    library()
    print(f"\n{harness.describe_machine()}")


if __name__ == "__main__":
    main()
